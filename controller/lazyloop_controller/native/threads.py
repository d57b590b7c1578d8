"""Kernels run without the GIL, so threads put all cores to work."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from lazyloop_controller.native.interrupts import interrupting
from lazyloop_shared.basics.errors import InputError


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
