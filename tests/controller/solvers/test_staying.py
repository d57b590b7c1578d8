import itertools

import numpy as np
import pytest

from lazyloop_controller.solvers.staying import largest_invariant, staying_inputs
from lazyloop_shared.policies.lookup import NO_INPUT
from lazyloop_shared.policies.registry import POLICIES
from tests.controller.solvers.graphs import hypergraph, random_edges


def safe_choices(cells, inputs, edges, delayed):
    """For each (cell, held) that can avoid cell 0 for ever, the inputs that do. By discarding until none changes."""
    choices = {node: set(range(inputs)) for node in itertools.product(range(1, cells), range(inputs))}
    while True:
        kept = {
            (cell, held): {
                choice
                for choice in options
                if (edge := edges.get((cell, choice, held * delayed))) and all((s, choice) in choices for s in edge[1])
            }
            for (cell, held), options in choices.items()
        }
        if (kept := {node: options for node, options in kept.items() if options}) == choices:
            return choices
        choices = kept


def tables(cells, inputs, edges, helds=1):
    graph = hypergraph(cells, inputs, edges, helds)
    invariant = largest_invariant(graph, np.arange(cells) > 0)
    return {policy: staying_inputs(invariant, POLICIES[policy].recipe) for policy in ("ordinary", "heuristic", "lazy")}


@pytest.mark.parametrize("delayed", [False, True])
def test_tables_cover_the_largest_invariant_set_and_lazy_keeps_every_safe_input(delayed):
    sizes = []
    for seed in range(80):
        cells, inputs, edges = random_edges(seed, delayed, targets=0)
        safe = safe_choices(cells, inputs, edges, delayed)
        sizes.append(len(safe))
        for policy, table in tables(cells, inputs, edges, inputs if delayed else 1).items():
            for cell, held in itertools.product(range(cells), range(inputs)):
                entry = table[cell, held % table.shape[1]]
                assert entry in safe.get((cell, held), [NO_INPUT])
                if policy == "lazy" and held in safe.get((cell, held), []):
                    assert entry == held
    assert sum(size > 0 for size in sizes) > 10 and min(sizes) == 0


def test_a_change_goes_to_the_input_that_holds_longest():
    # From cell 1, input 0 is cheap but lasts one event, and input 1 lasts three. Input 2 leads back.
    edges = {(1, 0, 0): (1, [4]), (1, 1, 0): (5, [2]), (2, 1, 0): (1, [3]), (3, 1, 0): (1, [4]), (4, 2, 0): (1, [1])}
    found = tables(5, 3, edges)
    assert (found["ordinary"][1, 0], found["heuristic"][1, 0], found["lazy"][1].tolist()) == (0, 1, [0, 1, 1])
