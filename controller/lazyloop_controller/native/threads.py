"""Kernels run without the GIL, so threads put all cores to work."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from lazyloop_controller.native.interrupts import interrupting
from lazyloop_shared.basics.errors import InputError

T = TypeVar("T")
R = TypeVar("R")
_TASKS_PER_THREAD = 4


def thread_count() -> int:
    if setting := os.environ.get("LAZYLOOP_THREADS"):
        if not setting.isdecimal() or not 1 <= int(setting) <= 1024:
            raise InputError(f"LAZYLOOP_THREADS must be a number from 1 to 1024, not {setting!r}.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads() -> Iterator[ThreadPoolExecutor]:
    """A pool that drops its queue on an error, and on Ctrl-C also ends the kernels that are running."""
    pool = ThreadPoolExecutor(thread_count())
    try:
        yield pool
    except (KeyboardInterrupt, SystemExit):
        with interrupting():
            pool.shutdown(cancel_futures=True)
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(pool: Executor, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Like `pool.map`, but only a few items ahead, so that results never pile up."""
    running, ahead = deque[Future[R]](), _TASKS_PER_THREAD * thread_count()
    for item in items:
        running.append(pool.submit(function, item))
        if len(running) > ahead:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()
