"""Ctrl-C for kernels. Python cannot raise inside one, so a long kernel asks `interrupted()` and returns."""

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

SYMBOL = "lazyloop_interrupting"  # the flag's name in machine code
FLAG = ctypes.c_int64(0)
_changes = 0
_lock = threading.Lock()


def interrupted() -> bool:
    """Inside a kernel, whether to return at once. Whatever it has written is then thrown away."""
    return FLAG.value != 0


@contextmanager
def interrupting() -> Iterator[None]:
    """Within the block, every kernel that asks is ended."""
    _move_flag(1)
    try:
        yield
    finally:
        _move_flag(-1)


def _move_flag(by: int) -> None:
    global _changes
    with _lock:
        _changes += 1
        FLAG.value += by


def unless_interrupted(call: Callable[[], int]) -> int:
    """A kernel's result. If it may have been cut short, KeyboardInterrupt instead."""
    with _lock:
        changes, was_interrupted = _changes, interrupted()
    result = 0 if was_interrupted else call()
    if was_interrupted or changes != _changes:
        raise KeyboardInterrupt
    return result
