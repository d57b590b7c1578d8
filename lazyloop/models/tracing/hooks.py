"""While a model is traced, the NumPy that its author imported makes traced arrays.

NumPy has no hook for a call that gets no traced array, such as zeros(2) or array([a, b]). So the user's names for it
are rebound for a moment. NumPy itself must stay as it is: compiled code takes what np.empty gives on trust.
"""

import functools
import inspect
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from lazyloop.models.tracing.advice import LIBRARIES, package_of
from lazyloop.models.tracing.routines import REPLACEMENTS
from lazyloop.models.tracing.values import ROUTINES, call

ROUTINES.update(REPLACEMENTS)

_HOOKABLE = {
    id(value)
    for module in (np, np.linalg)
    for name, value in vars(module).items()
    if callable(value) and not isinstance(value, type) and not name.startswith("_")
} | {id(np), id(np.linalg)}
_one_at_a_time = threading.RLock()


class _Hooked:
    """NumPy, or one of its functions. Other threads, and later calls, get the original's results."""

    def __init__(self, original: Any, tracers: set[int]) -> None:
        self._original, self._tracers = original, tracers

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._original, name)
        return _Hooked(found, self._tracers) if id(found) in _HOOKABLE else found

    def __call__(self, *args: Any, **options: Any) -> Any:
        if threading.get_ident() in self._tracers:
            return call(self._original, *args, **options)
        return self._original(*args, **options)


@contextmanager
def hooked_numpy(models: Iterable[Callable[..., Any]]) -> Iterator[None]:
    functions = _functions_behind(models)
    with _one_at_a_time, ExitStack() as undo:
        tracers = {threading.get_ident()}
        undo.callback(tracers.clear)
        for namespace in _namespaces(functions):
            for name, value in list(namespace.items()):
                if id(value) in _HOOKABLE:
                    undo.callback(namespace.__setitem__, name, value)
                    namespace[name] = _Hooked(value, tracers)
        for cell in (cell for function in functions for cell in function.__closure__ or ()):
            if id(value := _content(cell)) in _HOOKABLE:
                undo.callback(setattr, cell, "cell_contents", value)
                cell.cell_contents = _Hooked(value, tracers)
        yield


def _functions_behind(models: Iterable[Any]) -> set[FunctionType]:
    """Also those that a model wraps or closes over."""
    found: set[FunctionType] = set()
    waiting = [model if inspect.isroutine(model) else model.__call__ for model in models]
    while waiting:
        item = waiting.pop()
        if isinstance(owner := getattr(item, "__self__", item), functools.partial):
            waiting.append(owner.func)
        elif inspect.ismethod(item):
            waiting.append(item.__func__)
        elif isinstance(item, FunctionType) and item not in found and package_of(item.__globals__) not in LIBRARIES:
            found.add(item)
            waiting += filter(callable, map(_content, item.__closure__ or ()))
    return found


def _namespaces(functions: set[FunctionType]) -> list[dict[str, Any]]:
    """Those of the functions' packages, and of each Python file that is not installed."""
    namespaces = [function.__globals__ for function in functions]
    packages = set(map(package_of, namespaces))
    installed = (sysconfig.get_path("stdlib"), "site-packages", "dist-packages")
    for namespace in [vars(module) for module in list(sys.modules.values()) if type(module) is ModuleType]:
        file, package = str(namespace.get("__file__")), package_of(namespace)
        is_users = package in packages or not any(folder in file for folder in installed)
        if file.endswith(".py") and is_users and package not in LIBRARIES and not package.startswith("lazyloop_"):
            namespaces.append(namespace)
    return namespaces


def _content(cell: CellType) -> Any:
    with suppress(ValueError):  # its name is not bound yet
        return cell.cell_contents
    return None
