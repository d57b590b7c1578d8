"""LLVM for this processor: IR to object code, and cached object code to an address.

Loading needs llvmlite alone. Importing Numba would take longer than most builds.
"""

import ctypes
import functools
import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from lazyloop_controller.native import interrupts
from lazyloop_controller.storage import cache
from lazyloop_shared.basics.progress import WORK_CLOCK

ENTRY = "lazyloop_entry"
_lock = threading.RLock()
_loaded: dict[str, tuple[int, object]] = {}  # each address, and the engine that keeps its code alive
_may_compile = ContextVar("may_compile", default=True)


class NotCompiled(Exception):
    pass


@contextmanager
def refusing_to_compile() -> Iterator[None]:
    """Within the block, code that is not in the cache raises NotCompiled."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol(interrupts.SYMBOL, ctypes.addressof(interrupts.FLAG))
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some platforms cannot list their features
        return llvm.get_host_cpu_name(), ""


def lanes_side_by_side() -> int:
    """As many doubles as an eighth of the vector registers hold."""
    features = _processor()[1].split(",")
    return 32 if "+avx512f" in features else 8 if "+avx" in features or "+neon" in features else 4


def target_machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=2, codemodel="jitdefault", jit=True)


@functools.cache
def _generator_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def load(description: str, make_module: Callable[[], Any]) -> int:
    """The address of ENTRY in the LLVM module that `description` identifies."""
    with _lock:
        if description not in _loaded:
            identity = (description, _generator_digest(), llvmlite.__version__, llvm.get_process_triple())
            key = hashlib.sha256(repr((identity, _processor())).encode()).hexdigest()[:32]
            if entry := cache.fetch("kernels", key):
                code = entry[1]["code"].tobytes()
            elif not _may_compile.get():
                raise NotCompiled
            else:
                code = _emit(make_module)
                cache.store("kernels", key, {}, {"code": np.frombuffer(code, np.uint8)})
            _loaded[description] = _link(code)
        return _loaded[description][0]


def _emit(make_module: Callable[[], Any]) -> bytes:
    # Compiling makes millions of objects, and collecting among them takes a sixth of its time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with WORK_CLOCK.paused():
            code: bytes = target_machine().emit_object(make_module())
    finally:
        if was_collecting:
            gc.enable()
    return code


def _link(code: bytes) -> tuple[int, object]:
    empty = llvm.parse_assembly("")
    engine = llvm.create_mcjit_compiler(empty, target_machine())
    engine.remove_module(empty)  # an engine needs one to be made, and would then compile it
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(ENTRY), engine
