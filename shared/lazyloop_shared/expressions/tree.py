"""The expression tree from which every kernel is generated.

Equal subtrees are one object, so a common subexpression is computed once by every back end.
All values are doubles; a comparison gives 1 or 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import numpy as np

T = TypeVar("T")


class Operation(NamedTuple):
    arity: int
    on_floats: Callable[..., Any]  # quick, but may raise
    on_arrays: Callable[..., Any]  # follows IEEE 754, so gives NaN or infinity instead


def _comparison(test: np.ufunc, on_floats: Callable[[float, float], bool]) -> Operation:
    return Operation(2, lambda a, b: 1.0 if on_floats(a, b) else 0.0, lambda a, b: test(a, b) * 1.0)


_LIBM = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")

OPERATIONS: dict[str, Operation] = {
    "add": Operation(2, lambda a, b: a + b, np.add),
    "sub": Operation(2, lambda a, b: a - b, np.subtract),
    "mul": Operation(2, lambda a, b: a * b, np.multiply),
    "div": Operation(2, lambda a, b: a / b, np.divide),
    "floordiv": Operation(2, lambda a, b: a // b, np.floor_divide),
    "mod": Operation(2, lambda a, b: a % b, np.remainder),
    "neg": Operation(1, lambda a: -a, np.negative),
    "abs": Operation(1, abs, np.abs),
    "floor": Operation(1, lambda a: float(math.floor(a)), np.floor),
    "pow": Operation(2, math.pow, np.power),
    "atan2": Operation(2, math.atan2, np.atan2),
    "lt": _comparison(np.less, lambda a, b: a < b),
    "le": _comparison(np.less_equal, lambda a, b: a <= b),
    "eq": _comparison(np.equal, lambda a, b: a == b),
    "where": Operation(3, lambda c, a, b: a if c else b, np.where),
    **{name: Operation(1, getattr(math, name), getattr(np, name)) for name in _LIBM},
}


class Expr:
    """One node. Make them with `constant`, `variable`, `apply` and the arithmetic operators."""

    __slots__ = ("__weakref__", "args", "name", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], value: float, name: str) -> None:
        self.op, self.args, self.value, self.name = op, args, value, name

    def is_constant(self, value: float | None = None) -> bool:
        return self.op == "constant" and (value is None or self.value == value)

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return apply("le", other, self)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value; use where()")


Operand = Expr | float
_nodes: WeakValueDictionary[tuple[object, ...], Expr] = WeakValueDictionary()


def _node(op: str, args: tuple[Expr, ...] = (), value: float = 0.0, name: str = "") -> Expr:
    key = (op, *map(id, args)) if args else (op, value.hex(), name)
    if (node := _nodes.get(key)) is None:
        node = _nodes.setdefault(key, Expr(op, args, value, name))
    return node


def constant(value: float) -> Expr:
    return _node("constant", value=float(value))


def variable(name: str) -> Expr:
    return _node("variable", name=name)


def apply(op: str, *operands: Operand) -> Expr:
    """The node for `op`, after the simplifications that cannot change a result."""
    args = tuple([a if isinstance(a, Expr) else constant(a) for a in operands])
    if not (constants := [a.op for a in args].count("constant")):
        return _node(op, args)
    if op in OPERATIONS and constants == len(args):
        return constant(_fold(OPERATIONS[op], [a.value for a in args]))
    if op == "where" and args[0].is_constant():
        return args[1] if args[0].value else args[2]
    if (op in ("add", "sub") and args[1].is_constant(0)) or (op in ("mul", "div") and args[1].is_constant(1)):
        return args[0]
    if (op == "add" and args[0].is_constant(0)) or (op == "mul" and args[0].is_constant(1)):
        return args[1]
    return _node(op, args)


def _fold(operation: Operation, values: list[float]) -> float:
    try:
        return float(operation.on_floats(*values))
    except (ArithmeticError, ValueError):
        with np.errstate(all="ignore"):
            return float(operation.on_arrays(*values))


def where(condition: Operand, if_true: Operand, if_false: Operand) -> Expr:
    return apply("where", condition, if_true, if_false)


def minimum(a: Operand, b: Operand) -> Expr:
    return where(apply("lt", b, a), b, a)


def maximum(a: Operand, b: Operand) -> Expr:
    return where(apply("lt", a, b), b, a)


def in_order(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Every node under `roots`, once, each after its arguments. It does not descend into `known` ones."""
    done: dict[Expr, None] = {}
    stack = [root for root in roots if root not in known][::-1]
    while stack:
        if waiting := [a for a in stack[-1].args if a not in done and a not in known]:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def translate(
    roots: Sequence[Expr], rule: Callable[[Expr, list[T]], T], images: dict[Expr, T] | None = None
) -> list[T]:
    """Run a back end: `rule` makes the image of a node from those of its arguments. `images` keeps them for later."""
    images = {} if images is None else images
    for node in in_order(roots, known=images):
        images[node] = rule(node, [images[a] for a in node.args])
    return [images[root] for root in roots]


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node in replacements:
            return replacements[node]
        return apply(node.op, *args) if args else node

    return translate(roots, rule)


def variables_of(roots: Iterable[Expr]) -> set[Expr]:
    return {node for node in in_order(roots) if node.op == "variable"}
