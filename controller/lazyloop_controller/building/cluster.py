"""The hypergraph's chunks, mapped over a Dask cluster."""

import functools
import json
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from lazyloop_controller.abstraction.chunks import Chunk, Explorer, assemble, spans
from lazyloop_controller.building.build import GraphMaker
from lazyloop_controller.hypergraph.graph import Hypergraph
from lazyloop_controller.tables.table_cache import REVISION
from lazyloop_shared.basics.errors import InputError, PeerError
from lazyloop_shared.basics.progress import Progress
from lazyloop_shared.problem.loader import make_problem
from lazyloop_shared.problem.model import Problem

_PATIENCE = 5  # seconds, for the scheduler to answer
_WORKER_PATIENCE = 60  # seconds, for a cluster that has no worker left
_TASKS_PER_THREAD = 8


def on_cluster(address: str) -> GraphMaker:
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler: this needs Dask. Install it with: pip install 'lazyloop[cluster]'") from None

    def make_graph(problem: Problem, progress: Progress) -> Hypergraph:
        try:
            client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
        except ValueError as error:
            raise InputError(f"scheduler: expected tcp://HOST:PORT, not {address!r} ({error}).") from None
        except (OSError, RuntimeError):
            raise PeerError(f"no Dask scheduler answered at {address}.") from None
        with client:
            try:
                return assemble(problem, _chunks(client, problem), progress)
            except ImportError as error:
                raise PeerError(f"a worker cannot import lazyloop ({error}). Install it on every worker.") from None
            except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
                raise PeerError(f"the cluster at {address} failed: {error}") from None

    return make_graph


def _chunks(client: Any, problem: Problem) -> Iterator[Chunk]:
    """In order, and only a few ahead, so that results never pile up on the workers."""
    document, running = json.dumps(problem.document), deque[Any]()
    ahead = _TASKS_PER_THREAD * max(2, sum(client.nthreads().values()))
    for span in spans(problem):
        running.append(client.submit(_chunk, document, REVISION, span.start, span.stop, pure=False))
        if len(running) > ahead:
            yield _result(client, running.popleft())
    while running:
        yield _result(client, running.popleft())


def _result(client: Any, future: Any) -> Chunk:
    waited = 0
    while waited < _WORKER_PATIENCE:
        try:
            chunk: Chunk = future.result(timeout=1)
        except TimeoutError:
            waited = 0 if client.nthreads() else waited + 1
        else:
            return chunk
    raise PeerError(f"the cluster has had no worker for {_WORKER_PATIENCE} s.")


@functools.lru_cache(maxsize=1)
def _explorer(document: str) -> Explorer:
    return Explorer(make_problem(json.loads(document)))


def _chunk(document: str, revision: int, first: int, end: int) -> Chunk:
    if revision != REVISION:
        raise PeerError("a worker has another version of lazyloop. Install the same one everywhere.")
    return _explorer(document).chunk(np.arange(first, end))
