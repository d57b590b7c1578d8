"""Transitions as the plant itself makes them, one sample at a time in Python."""

import lazyloop
from lazyloop_shared.system.events import EVENT, NO_EVENT


def transition(problem, state, choice, held, delay, **disturbance):
    """The cell at the next event (None if there is none), the cost until then, and whether it kept to the target."""
    plant = lazyloop.Plant(problem, state, **disturbance)
    kept_to_target = True
    while True:
        plant.held = held if plant.steps < delay else choice
        plant.step()
        kept_to_target &= plant.in_target
        if plant.verdict != NO_EVENT:
            return plant.cell if plant.verdict == EVENT else None, plant.cost, kept_to_target


def successors(graph, edge):
    return set(graph.successors(edge).tolist())


def statuses(graph):
    return graph.shape_status[graph.shapes_of()].ravel()


def costs(graph):
    return graph.shape_cost[graph.shapes_of()].ravel()


def parts_of(graph, edge):
    """The cell, the input and the held input."""
    pair, held = divmod(int(edge), graph.helds)
    cell, choice = divmod(pair, graph.inputs)
    return cell, choice, held if graph.helds > 1 else choice
