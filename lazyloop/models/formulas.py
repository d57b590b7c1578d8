"""From a traced tree to the formulas of a problem file."""

import itertools
import math
from collections import Counter
from collections.abc import Container, Sequence
from typing import NamedTuple

from lazyloop_shared.expressions.tree import Expr, in_order, translate

LONGEST_REPEATED = 20  # characters; a longer part that stands twice gets a name
LONGEST_PART = 80

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_INFIX = {
    "or": ("or", _OR),
    "and": ("and", _AND),
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "floordiv": ("//", _PRODUCT),
    "mod": ("%", _PRODUCT),
}
_COMPARISONS = {"lt": ("<", ">"), "le": ("<=", ">="), "eq": ("==", "=="), "ne": ("!=", "!=")}


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def binding_at(self, least: int) -> str:
        return self.text if self.binding >= least else f"({self.text})"


def formulas(roots: Sequence[Expr], taken: Container[str]) -> tuple[list[str], dict[str, str]]:
    """A formula for each root, and the parts for [let], under names that are not `taken`."""
    as_operand = Counter(argument for node in in_order(roots) for argument in node.args)
    uses = as_operand + Counter(roots)
    names = (name for number in itertools.count(1) if (name := f"part{number}") not in taken)
    parts: dict[str, str] = {}

    def rule(node: Expr, args: list[_Text]) -> _Text:
        written = _written(node, args)
        longest = LONGEST_REPEATED if uses[node] > 1 else LONGEST_PART if as_operand[node] else math.inf
        if not args or len(written.text) <= longest:
            return written
        parts[name := next(names)] = written.text
        return _Text(name)

    return [written.text for written in translate(roots, rule)], parts


def _written(node: Expr, args: list[_Text]) -> _Text:
    """With every bracket that the order of operations needs, so that the parser rounds as the model did."""
    if node.op == "variable":
        return _Text(node.name)
    if node.is_constant():
        text = repr(node.value).removesuffix(".0").replace("inf", "1e999").replace("nan", "(0 / 0)")
        return _Text(text, _SIGN if text.startswith("-") else _ATOM)
    if node.op in _INFIX:
        sign, binding = _INFIX[node.op]
        return _Text(f"{args[0].binding_at(binding)} {sign} {args[1].binding_at(binding + 1)}", binding)
    if node.op in _COMPARISONS:
        (sign, mirrored), (left, right) = _COMPARISONS[node.op], (arg.binding_at(_SUM) for arg in args)
        text = f"{right} {mirrored} {left}" if node.args[0].is_constant() else f"{left} {sign} {right}"
        return _Text(text, _COMPARISON)
    if node.op == "pow":
        return _Text(f"{args[0].binding_at(_ATOM)}**{args[1].binding_at(_ATOM)}", _POWER)
    if node.op == "neg":
        return _Text(f"-{args[0].binding_at(_POWER)}", _SIGN)
    if node.op == "not":
        return _Text(f"not {args[0].binding_at(_ATOM)}", _NOT)
    return _Text(f"{node.op}({', '.join(arg.text for arg in args)})")
