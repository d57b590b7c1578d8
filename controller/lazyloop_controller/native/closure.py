"""A kernel with its arguments, for another kernel to call. Each of the two is then compiled once, by itself."""

import ctypes
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np

from lazyloop_controller.native import machine
from lazyloop_controller.native.kernel import prepared, run_program
from lazyloop_shared.basics.arrays import Ints


class Closure(NamedTuple):
    caller: int
    words: Ints  # the result, the kernel's address, and its arguments


def close_over(function: Callable[..., int], *args: Any) -> tuple[Closure, object]:
    """Its numbers must be integers. The second result keeps its arrays alive."""
    call: Any = prepared(function, *args)
    address = ctypes.cast(call.func, ctypes.c_void_p).value
    words = np.array([0, address, *map(operator.index, call.args)], np.int64)
    loads = "".join(
        f"%place{n} = getelementptr i64, ptr %words, i64 {n}\n%word{n} = load i64, ptr %place{n}\n"
        for n in range(1, len(words))
    )
    caller = f"""define void @{machine.ENTRY}(ptr %words, i64 %unused) {{
        {loads}%kernel = inttoptr i64 %word1 to ptr
        %result = call i64 %kernel({", ".join(f"i64 %word{n}" for n in range(2, len(words)))})
        store i64 %result, ptr %words
        ret void
    }}"""
    return Closure(machine.load(caller, lambda: llvm.parse_assembly(caller)), words), call


def call_closure(closure: Closure) -> int:
    """Inside a kernel."""
    run_program(closure.caller, closure.words, 0)
    result: int = closure.words[0]
    return result
