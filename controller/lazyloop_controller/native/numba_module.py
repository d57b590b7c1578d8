"""Have Numba compile a kernel into an LLVM module that stands alone. Only a cache miss imports this."""

import functools
import itertools
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from lazyloop_controller.native import interrupts, machine
from lazyloop_controller.native.kernel import Fixed, onwards, run_program, used_globals

# Without reference counts and without exceptions, the code needs nothing of Numba's at run time.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


class _HeedingInterrupts(event.Listener):  # type: ignore[misc]
    """Compiling takes seconds, and on a worker thread Ctrl-C would wait for all of it."""

    def on_start(self, _: object) -> None:
        if interrupts.interrupted():
            raise KeyboardInterrupt

    def on_end(self, _: object) -> None:
        pass


def compile_kernel(function: FunctionType, args: tuple[Any, ...], types: tuple[str, ...]) -> Any:
    namespace: dict[str, Any] = {"function": _jitted(function), "int64": numba.int64}
    numbers = itertools.count()

    def rebuilt(value: object) -> str:
        if isinstance(value, FunctionType):
            namespace[name := f"f{len(namespace)}"] = _jitted(value)
            return name
        if isinstance(value, Fixed):
            return f"int64({int(value)})"
        if not isinstance(value, tuple):
            return f"a{next(numbers)}"
        namespace[type(value).__name__] = type(value)
        return f"{type(value).__name__}({', '.join(map(rebuilt, value))})"

    parameters = ", ".join(f"a{i}" for i in range(len(types)))
    exec(f"def entry({parameters}): return function({', '.join(map(rebuilt, args))})", namespace)
    with event.install_listener("numba:run_pass", _HeedingInterrupts()):
        compiled = numba.cfunc(numba.int64(*map(_numba_type, types)), **_OPTIONS)(namespace["entry"])

    module = llvm.parse_assembly(compiled.inspect_llvm())
    for defined in module.functions:
        if defined.name == compiled.native_name:
            defined.name = machine.ENTRY
        elif not defined.is_declaration:
            defined.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine.target_machine(), llvm.create_pipeline_tuning_options()))
    if needed := [f.name for f in module.functions if f.name.startswith(("numba_", "NRT_", "Py"))]:
        raise TypeError(f"the kernel {function.__name__} can raise or allocate: it calls {needed}")
    return module


def _numba_type(name: str) -> Any:
    scalar = getattr(numba.types, name.rstrip("*"))
    return numba.types.CPointer(scalar) if name.endswith("*") else scalar


@functools.cache
def _jitted(function: FunctionType) -> Any:
    if function is run_program:
        return intrinsic(_call_address)
    if function is interrupts.interrupted:
        return intrinsic(_read_flag)
    if function is onwards:
        return intrinsic(_move_pointer)
    namespace = {
        name: _jitted(value) if isinstance(value, FunctionType) else value
        for name, value in used_globals(function).items()
    }
    copy = FunctionType(function.__code__, {**namespace, "__name__": function.__module__})
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, **_OPTIONS)(copy)


def _call_address(context: Any, address: Any, rows: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [args[1].type, args[2].type])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])
        return context.get_dummy_value()

    return numba.types.void(numba.int64, rows, numba.int64), generate


def _read_flag(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        module, word = builder.module, ir.IntType(64)
        flag = module.globals.get(interrupts.SYMBOL) or ir.GlobalVariable(module, word, interrupts.SYMBOL)
        return builder.icmp_signed("!=", builder.load_atomic(flag, "monotonic", 8), word(0))

    return numba.types.boolean(), generate


def _move_pointer(context: Any, array: Any, first: Any) -> Any:
    return array(array, numba.int64), lambda context, builder, signature, args: builder.gep(args[0], args[1:])
