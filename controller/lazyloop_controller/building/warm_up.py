"""On a machine's first build, a second process compiles the solvers while this one makes the hypergraph."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph, predecessors
from lazyloop_controller.native import machine
from lazyloop_controller.native.threads import thread_count
from lazyloop_controller.solvers.closed_loop import moves_of, worst_cases
from lazyloop_controller.solvers.dijkstra import solve
from lazyloop_controller.solvers.staying import largest_invariant
from lazyloop_shared.basics.arrays import index_type
from lazyloop_shared.policies.paper import LAZY
from lazyloop_shared.problem.model import Problem


@contextmanager
def solvers_compiling(problem: Problem) -> Iterator[None]:
    """The code arrives through the cache. Whatever does not is compiled here later, when it is needed."""
    process = None
    try:
        with machine.refusing_to_compile():
            _use_solvers(problem.grid.size, problem.spec.goal)
    except machine.NotCompiled:
        if thread_count() > 1:
            command = [sys.executable, "-P", "-m", __name__, str(problem.grid.size), problem.spec.goal]
            with suppress(OSError):
                process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield
        if process:
            process.wait()
    finally:
        if process:
            process.kill()
            process.wait()


def _use_solvers(cells: int, goal: str) -> None:
    """On a graph of one cell, with the array types of a real one."""
    successors, table = np.zeros(0, index_type(cells)), np.zeros((1, 1), np.int16)
    graph = Hypergraph(1, 1, 1, np.zeros(1, np.int8), np.zeros(1), np.zeros(2, np.int32), successors)
    index = predecessors(graph)
    if goal != "stay":
        solve(graph, index, table, LAZY.recipe, 0.5, "mean")
    if goal != "reach":
        largest_invariant(graph, index, np.ones(1, bool))
    worst_cases(graph, table, table, 0)
    moves_of(graph, table)


if __name__ == "__main__":
    _use_solvers(int(sys.argv[1]), sys.argv[2])
