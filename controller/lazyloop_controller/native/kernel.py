"""Kernels: Python functions that Numba compiles once per machine, and that run without the GIL.

A kernel takes numbers, flat arrays and named tuples of those, allocates nothing and returns an int.
Arrays arrive as bare pointers, so it passes their lengths itself. The functions it calls are compiled with it,
and so are those among its arguments. One that can run for long asks `interrupted()` in its outer loop.
"""

import ctypes
import functools
import hashlib
import importlib.util
import threading
from collections.abc import Callable
from types import FunctionType
from typing import Any, ParamSpec

import numpy as np

from lazyloop_controller.native.interrupts import interrupted, unless_interrupted
from lazyloop_controller.native.threads import threads
from lazyloop_shared.basics.arrays import Ints

P = ParamSpec("P")
_SCALARS: dict[str, Any] = {"int64": ctypes.c_int64, "float64": ctypes.c_double}
_compiled: dict[tuple[object, ...], Callable[..., int]] = {}


class Fixed(int):
    """An argument that is compiled into the kernel, so that short loops over it unroll. Each value compiles anew."""


def kernel(function: Callable[P, int]) -> Callable[P, int]:
    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> int:
        bound = _bound(function, args)
        if not _heeds_interrupts(function):
            return bound()
        if threading.current_thread() is not threading.main_thread():
            return unless_interrupted(bound)
        with threads() as pool:  # the main thread must stay in Python, because it alone hears Ctrl-C
            return pool.submit(unless_interrupted, bound).result()

    return call


def prepared(function: Callable[..., int], *args: Any) -> Callable[[], int]:
    """A call to repeat cheaply. It is interpreted where Numba is not installed, as a running service allows."""
    if importlib.util.find_spec("numba"):
        return _bound(function, args)
    return functools.partial(interpreted(function), *args)


def _bound(function: Any, args: tuple[Any, ...]) -> Callable[[], int]:
    data: list[Any] = []
    key: list[object] = [function]
    _flatten(args, data, key)
    if (compiled := _compiled.get(tuple(key))) is None:
        compiled = _compiled[tuple(key)] = _load(function, args, tuple(map(_type_name, data)))
    call = functools.partial(compiled, *[a.ctypes.data if isinstance(a, np.ndarray) else a for a in data])
    call.__dict__["arrays"] = data  # their addresses alone would not keep them alive
    return call


def interpreted(function: Callable[..., int]) -> Callable[..., int]:
    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return type(value)(*map(plain, value))
        return value.ravel().data if isinstance(value, np.ndarray) else value

    return lambda *args: function(*map(plain, args))


def run_program(address: int, rows: Any, lanes: int) -> None:
    """Inside a kernel, call a compiled `Program`."""
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(address)(rows.ctypes.data, lanes)


def onwards(array: Ints, first: int) -> Ints:
    """Inside a kernel, an array from one of its entries on."""
    return array[first:]


def _flatten(values: tuple[Any, ...], data: list[Any], key: list[object]) -> None:
    """Add what the machine code takes to `data`, and what it depends on to `key`."""
    for value in values:
        if isinstance(value, np.ndarray):
            assert value.flags.c_contiguous
            data.append(value)
            key.append(value.dtype.char)
        elif isinstance(value, tuple):
            _flatten(value, data, key)
        elif isinstance(value, FunctionType | Fixed):
            key.append(value)
        else:
            data.append(value)
            key.append(float if isinstance(value, float) else int)


def _type_name(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"{'uint8' if value.dtype == bool else value.dtype.name}*"
    return "float64" if isinstance(value, float) else "int64"


def _load(function: Any, args: tuple[Any, ...], types: tuple[str, ...]) -> Callable[..., int]:
    from lazyloop_controller.native import machine

    def make_module() -> Any:
        from lazyloop_controller.native import numba_module

        return numba_module.compile_kernel(function, args, types)

    address = machine.load(repr((function.__name__, _digest(function), types, _layout(args))), make_module)
    return ctypes.CFUNCTYPE(ctypes.c_int64, *(_SCALARS.get(t, ctypes.c_void_p) for t in types))(address)


def _layout(value: object) -> object:
    """What the code depends on beside the arguments' types."""
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), [_layout(item) for item in value]
    if isinstance(value, Fixed):
        return int(value)
    return (value.__name__, _digest(value)) if isinstance(value, FunctionType) else None


def used_globals(function: FunctionType) -> dict[str, Any]:
    return {name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__}


@functools.cache
def _heeds_interrupts(function: FunctionType) -> bool:
    called = [value for value in used_globals(function).values() if isinstance(value, FunctionType)]
    return function is interrupted or any(map(_heeds_interrupts, called))


@functools.cache
def _file_digest(path: str) -> bytes:
    with open(path, "rb") as source:
        return hashlib.sha256(source.read()).digest()


@functools.cache
def _digest(function: FunctionType) -> str:
    """Changes with the function's file, its constants, and those of every function it calls."""
    digest = hashlib.sha256(_file_digest(function.__code__.co_filename))
    for value in used_globals(function).values():
        if isinstance(value, FunctionType):
            digest.update(_digest(value).encode())
        elif isinstance(value, int | float):
            digest.update(repr(value).encode())
        elif isinstance(value, type):
            digest.update(repr(getattr(value, "_fields", None)).encode())
    return digest.hexdigest()
