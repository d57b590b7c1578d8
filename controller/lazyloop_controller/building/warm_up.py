"""On a machine's first build, a second process compiles the solvers while this one makes the hypergraph."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from lazyloop_controller.hypergraph.graph import Hypergraph
from lazyloop_controller.native import machine
from lazyloop_controller.native.threads import thread_count
from lazyloop_controller.solvers.closed_loop import worst_cases
from lazyloop_controller.solvers.dijkstra import Prices, solve
from lazyloop_controller.solvers.staying import largest_invariant, staying_inputs
from lazyloop_shared.policies.paper import ORDINARY
from lazyloop_shared.problem.model import Problem


@contextmanager
def solvers_compiling(problem: Problem) -> Iterator[None]:
    """The code arrives through the cache. Whatever does not is compiled here later, when it is needed."""
    process = None
    try:
        with machine.refusing_to_compile():
            _use_solvers(problem.spec.goal)
    except machine.NotCompiled:
        if thread_count() > 1:
            command = [sys.executable, "-P", "-m", __name__, problem.spec.goal]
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


def _use_solvers(goal: str) -> None:
    """On a graph of one cell, with the array types of a real one."""
    zero, table = np.zeros(1, np.int32), np.zeros((1, 1), np.int16)
    graph = Hypergraph(1, 1, 1, 1, zero, zero, np.zeros(1, np.int8), np.zeros(1), zero, np.zeros(2, np.int64), zero)
    if goal != "reach":
        staying_inputs(largest_invariant(graph, np.ones(1, bool)), ORDINARY.recipe)
    if goal != "stay":
        solve(graph, table, Prices(1.0))
        worst_cases(graph, table, table, 0)


if __name__ == "__main__":
    _use_solvers(sys.argv[1])
