"""Tables that keep the state inside the target for ever.

Both questions here, which edges are safe and how long an input lasts, are answered by revising edges until
none changes. To know which to revise, a coarse index is enough: the unit of work is a block of neighbouring
cells under one input, and the index names the units that can end in each unit.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lazyloop_controller.hypergraph.graph import USABLE, Hypergraph, shape_of, successors_at
from lazyloop_controller.native.interrupts import interrupted
from lazyloop_controller.native.kernel import kernel
from lazyloop_shared.basics.arrays import Flags, Ints
from lazyloop_shared.policies.lookup import NO_INPUT
from lazyloop_shared.policies.policy import Recipe

FOR_EVER = 2**31 - 1
_BLOCK = 16  # cells


class Units(NamedTuple):
    """Unit `block * inputs + input` can be reached from the blocks sources[first[unit] : first[unit + 1]]."""

    size: int
    first: Ints
    sources: Ints


class Agenda(NamedTuple):
    """The units that are to be revised, in a ring."""

    ring: Ints
    listed: Flags
    ends: Ints  # the place of the next unit, and the number listed


@dataclass(frozen=True)
class Invariant:
    graph: Hypergraph
    units: Units
    safe: Flags  # for each edge: it stays in the target, and ends where some edge is safe again

    @cached_property
    def holds(self) -> Ints:
        """For each safe edge, the events for which its input surely lasts."""
        assert self.graph.rungs == 1
        holds = np.where(self.safe, np.int32(FOR_EVER), np.int32(0))
        _count_holds(self.graph, self.units, _all_of(self.units), holds)
        return holds


def largest_invariant(graph: Hypergraph, in_target: Flags) -> Invariant:
    units = _units_of(graph, in_target)
    safe, options = np.empty((graph.cells, graph.edges_per_cell), bool), np.zeros(graph.cells * graph.helds, np.int32)
    _mark_candidates(graph, in_target, safe, options)
    _discard_unsafe(graph, units, _all_of(units), safe, options)
    return Invariant(graph, units, safe)


def staying_inputs(invariant: Invariant, recipe: Recipe) -> Ints:
    """Ordinary takes the cheapest safe action, and heuristic the one that holds longest.

    Lazy keeps the held input while it is safe, and otherwise does as heuristic.
    """
    graph, by_cost = invariant.graph, recipe.changes == "ignored"
    inputs = np.empty((graph.cells, graph.helds), np.int16)
    _pick(graph, invariant.safe, by_cost, np.zeros(0, np.int32) if by_cost else invariant.holds, inputs)
    if recipe.changes == "counted":
        safe = invariant.safe.reshape(graph.cells, graph.inputs, graph.helds)
        can_keep = safe.diagonal(axis1=1, axis2=2) if graph.helds > 1 else safe[:, :, 0]
        return np.ascontiguousarray(np.where(can_keep, np.arange(graph.inputs, dtype=np.int16), inputs))
    return inputs


def _units_of(graph: Hypergraph, in_target: Flags) -> Units:
    size = -(-graph.cells // _BLOCK) * graph.inputs
    units = Units(size, np.zeros(size + 2, np.int64), np.zeros(0, np.int32))
    _index(graph, in_target, units, np.full(size, -1, np.int32), False)
    np.cumsum(units.first, out=units.first)
    units = units._replace(sources=np.empty(units.first[-1], np.int32))
    _index(graph, in_target, units, np.full(size, -1, np.int32), True)
    return units


@kernel
def _index(graph: Hypergraph, in_target: Flags, units: Units, latest: Ints, placing: bool) -> int:
    """One pass of a counting sort."""
    for cell in range(graph.cells):
        if interrupted():
            break
        if not in_target[cell] or _is_between_its_like(graph, in_target, cell):
            continue
        for action in range(graph.inputs * graph.rungs):
            for held in range(graph.helds):
                for at in successors_at(graph, shape_of(graph, cell, action, held)):
                    unit = (cell + graph.offsets[at]) // _BLOCK * graph.inputs + action // graph.rungs
                    if latest[unit] != cell // _BLOCK:
                        latest[unit] = cell // _BLOCK
                        if placing:
                            units.sources[units.first[unit + 1]] = cell // _BLOCK
                        units.first[unit + 2 - placing] += 1
    return 0


def _is_between_its_like(graph: Hypergraph, in_target: Flags, cell: int) -> bool:
    """Within a block, a run of cells with one row can end in no block that its two ends cannot."""
    if cell % _BLOCK == 0 or cell % _BLOCK == _BLOCK - 1 or cell == graph.cells - 1:
        return False
    alike = graph.rows[cell - 1] == graph.rows[cell] == graph.rows[cell + 1]
    return bool(alike and in_target[cell - 1] and in_target[cell + 1])


def _all_of(units: Units) -> Agenda:
    return Agenda(np.arange(units.size), np.ones(units.size, bool), np.array([0, units.size]))


def _next_unit(units: Units, agenda: Agenda) -> int:
    unit: int = agenda.ring[agenda.ends[0]]
    agenda.ends[0], agenda.ends[1] = (agenda.ends[0] + 1) % units.size, agenda.ends[1] - 1
    agenda.listed[unit] = False
    return unit


def _list_sources(graph: Hypergraph, units: Units, agenda: Agenda, block: int, input_index: int) -> None:
    changed = block * graph.inputs + input_index
    for at in range(units.first[changed], units.first[changed + 1]):
        unit = units.sources[at] * graph.inputs + input_index
        if not agenda.listed[unit]:
            agenda.listed[unit], agenda.ring[(agenda.ends[0] + agenda.ends[1]) % units.size] = True, unit
            agenda.ends[1] += 1


@kernel
def _mark_candidates(graph: Hypergraph, in_target: Flags, safe: Flags, options: Ints) -> int:
    edge = 0
    for cell in range(graph.cells):
        for action in range(graph.inputs * graph.rungs):
            for held in range(graph.helds):
                safe[edge] = in_target[cell] and graph.shape_status[shape_of(graph, cell, action, held)] == USABLE
                options[cell * graph.helds + held] += safe[edge]
                edge += 1
    return 0


@kernel
def _discard_unsafe(graph: Hypergraph, units: Units, agenda: Agenda, safe: Flags, options: Ints) -> int:
    while agenda.ends[1] and not interrupted():
        block, input_index = divmod(_next_unit(units, agenda), graph.inputs)
        layer = input_index if graph.helds > 1 else 0
        for action in range(input_index * graph.rungs, (input_index + 1) * graph.rungs):
            for held in range(graph.helds):
                lost = False
                for cell in range(block * _BLOCK, min((block + 1) * _BLOCK, graph.cells)):
                    edge = (cell * graph.inputs * graph.rungs + action) * graph.helds + held
                    if safe[edge] and _can_end_lost(graph, options, cell, shape_of(graph, cell, action, held), layer):
                        safe[edge] = False
                        options[cell * graph.helds + held] -= 1
                        lost |= options[cell * graph.helds + held] == 0
                if lost:
                    for acting in range(held, held + graph.inputs // graph.helds):
                        _list_sources(graph, units, agenda, block, acting)
    return 0


def _can_end_lost(graph: Hypergraph, options: Ints, cell: int, shape: int, layer: int) -> bool:
    for at in successors_at(graph, shape):  # noqa: SIM110 (a kernel has no generators)
        if options[(cell + graph.offsets[at]) * graph.helds + layer] == 0:
            return True
    return False


@kernel
def _count_holds(graph: Hypergraph, units: Units, agenda: Agenda, holds: Ints) -> int:
    while agenda.ends[1] and not interrupted():
        block, input_index = divmod(_next_unit(units, agenda), graph.inputs)
        keeping, shortened = input_index if graph.helds > 1 else 0, False
        for cell in range(block * _BLOCK, min((block + 1) * _BLOCK, graph.cells)):
            for held in range(graph.helds):
                edge = (cell * graph.inputs + input_index) * graph.helds + held
                if holds[edge] <= 1:
                    continue
                least = holds[edge] - 1
                for at in successors_at(graph, shape_of(graph, cell, input_index, held)):
                    pair = (cell + graph.offsets[at]) * graph.inputs + input_index
                    least = min(least, holds[pair * graph.helds + keeping])
                shortened |= held == keeping and least + 1 < holds[edge]
                holds[edge] = least + 1
        if shortened:
            _list_sources(graph, units, agenda, block, input_index)
    return 0


@kernel
def _pick(graph: Hypergraph, safe: Flags, by_cost: bool, holds: Ints, inputs: Ints) -> int:
    actions = graph.inputs * graph.rungs
    for cell in range(graph.cells):
        for held in range(graph.helds):
            best, least = NO_INPUT, 0.0
            for action in range(actions):
                edge = (cell * actions + action) * graph.helds + held
                if safe[edge]:
                    price = graph.shape_cost[shape_of(graph, cell, action, held)] if by_cost else -float(holds[edge])
                    if best == NO_INPUT or price < least:
                        best, least = action, price
            inputs[cell * graph.helds + held] = best
    return 0
