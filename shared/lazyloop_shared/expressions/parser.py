"""From the text of an expression to its tree, through `ast` and a whitelist. Nothing is executed."""

import ast
import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping

from lazyloop_shared.basics.errors import InputError, suggestion
from lazyloop_shared.expressions.tree import OPERATIONS, Expr, apply, constant, maximum, minimum, where

MAX_LENGTH = 10_000
MAX_DEPTH = 150
KEYWORDS = ("if", "else", "and", "or", "not")
DECIMAL_COMMA = "Write decimals with a point: 0.5, not 0,5."

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
NUMBER_OR_NAME = re.compile(
    r"(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<module>(?:np|numpy|math)\.)?(?P<name>[^\W\d]\w*)"
)


def canonical_name(name: str) -> str:
    """One spelling for names that look the same, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


def canonical_text(text: str) -> str:
    text = _SUPERSCRIPT.sub(lambda match: f"**({canonical_name(match[0])})", text)
    return " ".join(canonical_name(text).translate(_SYMBOLS).split())


def _power(base: Expr, exponent: Expr) -> Expr:
    """Small whole powers become products: quicker, and the same in every back end."""
    if exponent.is_constant(0.5):
        return apply("sqrt", base)
    whole = exponent.is_constant() and exponent.value.is_integer() and abs(exponent.value) <= 64
    if not whole or base.is_constant():
        return apply("pow", base, exponent)
    result = constant(1)
    for bit in f"{abs(int(exponent.value)):b}":
        result = result * result * base if bit == "1" else result * result
    return result if exponent.value >= 0 else 1 / result


_DIRECT = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp", "log", "sqrt")
_FUNCTIONS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{op: (OPERATIONS[op].arity, functools.partial(apply, op)) for op in (*_DIRECT, "abs", "floor", "where")},
    "ceil": (1, lambda a: -apply("floor", -a)),
    "sign": (1, lambda a: (a > 0) - (a < 0)),
    "log10": (1, lambda a: apply("log", a) / math.log(10)),
    "log2": (1, lambda a: apply("log", a) / math.log(2)),
    "radians": (1, lambda a: a * (math.pi / 180)),
    "degrees": (1, lambda a: a * (180 / math.pi)),
    "hypot": (2, lambda a, b: apply("sqrt", a * a + b * b)),
    "pow": (2, _power),
    "clip": (3, lambda a, low, high: minimum(maximum(a, low), high)),
    "min": (None, lambda *args: functools.reduce(minimum, args)),
    "max": (None, lambda *args: functools.reduce(maximum, args)),
}
_ALIASES = {
    **{f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "atan2")},
    "ln": "log",
    "fabs": "abs",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
}
FUNCTION_NAMES = frozenset({*_FUNCTIONS, *_ALIASES})
_OPERATORS: dict[type[ast.AST], Callable[..., Expr]] = {
    ast.Add: lambda a, b: a + b,
    ast.Sub: lambda a, b: a - b,
    ast.Mult: lambda a, b: a * b,
    ast.Div: lambda a, b: a / b,
    ast.FloorDiv: lambda a, b: apply("floordiv", a, b),
    ast.Mod: lambda a, b: apply("mod", a, b),
    ast.Pow: _power,
    ast.USub: lambda a: -a,
    ast.UAdd: lambda a: a,
    ast.Not: lambda a: apply("eq", a, 0),
    ast.And: lambda a, b: where(a, b, a),
    ast.Or: lambda a, b: where(a, a, b),
    ast.Lt: lambda a, b: a < b,
    ast.LtE: lambda a, b: a <= b,
    ast.Gt: lambda a, b: a > b,
    ast.GtE: lambda a, b: a >= b,
    ast.Eq: lambda a, b: apply("eq", a, b),
    ast.NotEq: lambda a, b: 1 - apply("eq", a, b),
}
_ALLOWED = "only arithmetic, comparisons, math functions and `a if c else b` are allowed"
_LOGIC = "Join conditions with `and`, `or` and `not`, and compare with < <= > >= == or !=."


def parse(text: str, scope: Mapping[str, Expr], upcoming: Collection[str] = ()) -> Expr:
    """The tree for `text`. Names in `scope` hide the built-in constants; those in `upcoming` may join it later."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than {MAX_LENGTH} characters. Split it with [let].")
    return _Parser(scope, upcoming).parse(canonical_text(text))


class _Parser:
    def __init__(self, scope: Mapping[str, Expr], upcoming: Collection[str]) -> None:
        self._scope, self._upcoming = scope, upcoming
        self._has_tight_comma = False
        self._words: dict[str, re.Match[str]] = {}

    def parse(self, text: str) -> Expr:
        self._has_tight_comma = bool(re.search(r"(?<![\w.])\d+,\d", text))
        if not text:
            raise InputError("the expression is empty. Write a number or a formula.")
        if "#" in text:
            raise InputError("a comment cannot stand inside the quotes. Move it after them.")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(NUMBER_OR_NAME.sub(self._disguise, text).strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"cannot read {text[:80]!r}. {_syntax_hint(text)}") from None
        return self._convert(tree.body, 0)

    def _disguise(self, word: re.Match[str]) -> str:
        """Python's parser sees placeholders, so `lambda` or `in` can be a name."""
        if word[0] in KEYWORDS:
            return word[0]
        placeholder = f"w{len(self._words)}"
        self._words[placeholder] = word
        return f" {placeholder} "

    def _convert(self, node: ast.AST, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested more than {MAX_DEPTH} deep. Split it with [let].")

        def each(*nodes: ast.AST) -> list[Expr]:
            return [self._convert(child, depth + 1) for child in nodes]

        match node:
            case ast.Name(id=placeholder) if placeholder in self._words:
                return self._value(self._words[placeholder])
            case ast.BinOp(left, op, right):
                return _operator(op)(*each(left, right))
            case ast.UnaryOp(op, operand):
                return _operator(op)(*each(operand))
            case ast.BoolOp(op, values):
                return functools.reduce(_operator(op), each(*values))
            case ast.IfExp(test, body, orelse):
                return where(*each(test, body, orelse))
            case ast.Compare(left, ops, rest):
                sides = each(left, *rest)
                tests = [_operator(op)(*sides[i : i + 2]) for i, op in enumerate(ops)]
                return functools.reduce(Expr.__mul__, tests)
            case ast.Call(ast.Name(id=placeholder), args, []) if placeholder in self._words:
                return self._call(self._words[placeholder], each(*args))
            case ast.Tuple():
                raise InputError(f"a comma is out of place. {DECIMAL_COMMA}")
            case ast.Call(ast.BinOp() | ast.UnaryOp() | ast.Call()):
                raise InputError("a `*` is missing between two brackets.")
        raise InputError(f"{_ALLOWED}.")

    def _value(self, word: re.Match[str]) -> Expr:
        if word["number"]:
            try:
                return constant(float(word["number"]))
            except ValueError:
                raise InputError(f"{word[0]!r} is not a number.") from None
        name = word["name"]
        if name in self._scope and not word["module"]:
            return self._scope[name]
        # Before the constants: a later `e = 0.8` must not leave Euler's number in its place up here.
        if not word["module"] and name in map(canonical_name, self._upcoming):
            raise InputError(f"{name!r} is used before it is defined. Move it further up in [let].")
        if name in CONSTANTS:
            return constant(CONSTANTS[name])
        if name in _FUNCTIONS:
            raise InputError(f"{name!r} is a function. Write {name}(...).")
        if name in ("t", "time"):
            raise InputError(f"unknown name {name!r}. For time, add a state with rate = 1.")
        raise InputError(f"unknown name {name!r}. {suggestion(name, [*self._scope, 'pi', 'e'])}")

    def _call(self, word: re.Match[str], args: list[Expr]) -> Expr:
        name = _ALIASES.get(word["name"], word["name"])
        if name not in _FUNCTIONS:
            if word["number"] or name in self._scope:
                raise InputError(f"{word[0]!r} is not a function. For a product write {word[0]} * (...).")
            raise InputError(f"unknown function {name!r}. {suggestion(name, _FUNCTIONS)}")
        arity, build = _FUNCTIONS[name]
        if len(args) != (arity or max(len(args), 2)):
            hint = f" {DECIMAL_COMMA}" if arity and len(args) > arity else ""
            raise InputError(f"{name} takes {arity or '2 or more'} argument(s), not {len(args)}.{hint}")
        if arity is None and len(args) > 2 and self._has_tight_comma:
            raise InputError(f"the commas in {name}(...) are ambiguous. {DECIMAL_COMMA} Put a space after each comma.")
        return build(*args)


def _operator(op: ast.AST) -> Callable[..., Expr]:
    if isinstance(op, ast.BitAnd | ast.BitOr | ast.Invert):
        raise InputError(f"{_ALLOWED}. {_LOGIC}")
    if type(op) not in _OPERATORS:
        raise InputError(f"{_ALLOWED}.")
    return _OPERATORS[type(op)]


def _syntax_hint(text: str) -> str:
    if text.count("(") != text.count(")"):
        return "Its brackets do not match."
    if max(text.count("("), text.count("-"), text.count("+"), text.count("*")) > MAX_DEPTH:
        return f"It may be nested more than {MAX_DEPTH} deep. Split it with [let]."
    if re.search(r"\d,\d", text):
        return DECIMAL_COMMA
    if re.search(r"[&|]|!(?!=)|(?<![<>=!])=(?!=)|\b(AND|OR|NOT)\b", text):
        return _LOGIC
    return "Write it as Python arithmetic, with `*` in every product."
