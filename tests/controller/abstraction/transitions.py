"""A hypergraph's edges, one by one."""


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
