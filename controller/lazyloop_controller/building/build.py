"""From a problem to its tables, through the cache."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from lazyloop_controller.abstraction.chunks import Explorer, explore
from lazyloop_controller.building.estimate import refuse_if_too_large
from lazyloop_controller.building.warm_up import solvers_compiling
from lazyloop_controller.hypergraph.graph import Hypergraph, helds_of, predecessors
from lazyloop_controller.native.threads import threads
from lazyloop_controller.solvers.closed_loop import moves_of, worst_cases
from lazyloop_controller.solvers.dijkstra import solve
from lazyloop_controller.solvers.staying import largest_invariant, staying_inputs
from lazyloop_controller.storage import cache
from lazyloop_controller.tables.table import PolicyTable, Tables
from lazyloop_controller.tables.table_cache import REVISION, cache_tables, cached_tables
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.basics.progress import Progress, silent
from lazyloop_shared.policies.lookup import KEEP, NO_INPUT
from lazyloop_shared.policies.paper import LAZY
from lazyloop_shared.policies.policy import Recipe
from lazyloop_shared.policies.registry import recipes_of
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.system.grid import TARGET

GraphMaker = Callable[[Problem, Progress], Hypergraph]


def on_threads(problem: Problem, progress: Progress) -> Hypergraph:
    return explore(Explorer(problem), progress)


def build_tables(
    problem: Problem,
    progress: Progress = silent,
    make_graph: GraphMaker = on_threads,
    policies: Iterable[str] | str | None = None,
) -> Tables:
    """The tables of these policies, and no others. The cache collects all that were ever built."""
    recipes, known = recipes_of(policies), cached_tables(problem)
    missing = [recipe for name, recipe in recipes.items() if not (known and name in known.policies)]
    if known and not missing:
        return known.only(recipes)
    with ThreadPoolExecutor(1) as writer:
        graph, is_new = _hypergraph(problem, progress, make_graph)
        if is_new:
            writer.submit(_store_graph, problem, graph)
        tables = solve_tables(problem, graph, missing, progress).joined(known)
    cache_tables(tables)
    return tables.only(recipes)


def hypergraph_of(problem: Problem) -> Hypergraph:
    return _hypergraph(problem, silent, on_threads)[0]


def _graph_key(problem: Problem) -> str:
    return f"{problem.digest('weight', 'sigma')}-{REVISION}"


def _hypergraph(problem: Problem, progress: Progress, make_graph: GraphMaker) -> tuple[Hypergraph, bool]:
    if entry := cache.fetch("graphs", _graph_key(problem)):
        return Hypergraph(problem.grid.size, len(problem.input_values), helds_of(problem), **entry[1]), False
    progress("building the hypergraph", 0)
    refuse_if_too_large(problem)
    with solvers_compiling(problem):
        return make_graph(problem, progress), True


def _store_graph(problem: Problem, graph: Hypergraph) -> None:
    arrays = {name: value for name, value in graph._asdict().items() if isinstance(value, np.ndarray)}
    if sum(array.nbytes for array in arrays.values()) <= cache.MAX_BYTES:
        cache.store("graphs", _graph_key(problem), {}, arrays)


def solve_tables(problem: Problem, graph: Hypergraph, recipes: Sequence[Recipe], progress: Progress = silent) -> Tables:
    progress("solving the tables", 0)
    index, settings, held = predecessors(graph), problem.spec.synthesis, problem.start_input
    in_target = problem.grid.kinds == TARGET
    if problem.rule.stays:
        invariant = largest_invariant(graph, index, in_target)
        goals = {recipe: staying_inputs(graph, invariant, recipe) for recipe in recipes}
    else:
        goals = dict.fromkeys(recipes, np.where(in_target, KEEP, NO_INPUT).astype(np.int16)[:, None])

    def solved(recipe: Recipe) -> tuple[Ints, Floats]:
        if problem.spec.goal == "stay":
            inputs = goals[recipe]
            return inputs, np.where(inputs[:, held % inputs.shape[1]] == NO_INPUT, np.inf, 0.0)
        # The heuristic counts changes towards some input in the target: the paper's u0, here the start input.
        arrived = goals[recipe] == KEEP
        goal = np.where(arrived, np.int16(held), goals[recipe])
        inputs, value = solve(graph, index, goal, recipe, settings.weight, settings.sigma)
        np.copyto(inputs, np.int16(KEEP), where=arrived)
        return inputs, value[:, held % value.shape[1]].copy()

    def finished(recipe: Recipe) -> PolicyTable:
        inputs, value = solved(recipe)
        return PolicyTable(inputs, value, *worst_cases(graph, inputs, goals[recipe], held))

    with threads() as pool:
        running = {recipe: pool.submit(finished, recipe) for recipe in reversed(recipes)}  # the slowest first
        policies = {}
        for recipe in recipes:
            policies[recipe.name] = running[recipe].result()
            progress("solving the tables", len(policies) / len(recipes))
    index = index._replace(edges=index.edges[:0].copy())  # frees the largest array before the next is made
    moves = moves_of(graph, policies[LAZY.name].inputs) if LAZY.name in policies else None
    return Tables(problem, len(graph.successors), policies, moves)
