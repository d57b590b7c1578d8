"""The Python back end of the expression tree, which is all that a running plant needs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lazyloop_shared.basics.arrays import Floats
from lazyloop_shared.expressions.tree import OPERATIONS, Expr, translate

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}


def listing(arguments: Sequence[Expr], results: Sequence[Expr]) -> str:
    """Python source for the tree. It holds generated names and numbers, never text from a file."""
    names = {argument: f"a{i}" for i, argument in enumerate(arguments)}
    lines = [f"def function({', '.join(names.values())}):"]

    def rule(node: Expr, args: list[str]) -> str:
        if node.op == "variable":
            return names[node]
        if node.is_constant():
            return f"({node.value!r})"
        value = f" {_INFIX[node.op]} ".join(args) if node.op in _INFIX else f"{node.op}({', '.join(args)})"
        lines.append(f"    t{len(lines)} = {value}")
        return f"t{len(lines) - 1}"

    returned = "".join(f"{name}, " for name in translate(results, rule))
    return "\n".join([*lines, f"    return ({returned})"])


class Function:
    """Expressions as a Python function, with IEEE 754 results in place of exceptions."""

    def __init__(self, arguments: Sequence[Expr], results: Sequence[Expr]) -> None:
        code = compile(listing(arguments, results), "<expression>", "exec")

        def bind(operations: dict[str, Any]) -> Callable[..., tuple[Any, ...]]:
            namespace = {**operations, "inf": math.inf, "nan": math.nan}
            exec(code, namespace)
            function: Callable[..., tuple[Any, ...]] = namespace["function"]
            return function

        self._on_floats = bind({name: op.on_floats for name, op in OPERATIONS.items()})
        self._on_arrays = bind({name: op.on_arrays for name, op in OPERATIONS.items()})

    def __call__(self, *values: float) -> tuple[float, ...]:
        try:
            return self._on_floats(*values)
        except (ArithmeticError, ValueError):
            return tuple(self.on_rows(np.array([values]))[0].tolist())

    def on_rows(self, points: Floats) -> Floats:
        """One row of results for each row of arguments."""
        return np.stack([np.broadcast_to(result, len(points)) for result in self.on_columns(*points.T)], axis=1)

    def on_columns(self, *values: Floats | float) -> tuple[Any, ...]:
        """An array or a number for each result, from one for each argument."""
        with np.errstate(all="ignore"):
            return self._on_arrays(*values)
