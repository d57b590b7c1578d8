"""SymPy expressions as a model."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from lazyloop.models.model import TIME, Model, Names
from lazyloop.models.tracing.values import call
from lazyloop_shared.basics.errors import InputError, suggestion
from lazyloop_shared.expressions.parser import canonical_name


def _folded(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *args: functools.reduce(ufunc, args)


_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_CIRCULAR, "exp", "log", "floor", "sign")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in (*_CIRCULAR, "tan2")},
    **dict.fromkeys(("re", "conjugate", "UnevaluatedExpr"), np.positive),
    "sec": lambda a: 1 / np.cos(a),
    "csc": lambda a: 1 / np.sin(a),
    "cot": lambda a: np.cos(a) / np.sin(a),
    "Abs": np.abs,
    "ceiling": np.ceil,
    "Mod": np.mod,
    "Heaviside": np.heaviside,
    "Min": _folded(np.minimum),
    "Max": _folded(np.maximum),
    "StrictLessThan": np.less,
    "LessThan": np.less_equal,
    "StrictGreaterThan": np.greater,
    "GreaterThan": np.greater_equal,
    "Equality": np.equal,
    "Unequality": np.not_equal,
    "And": _folded(np.logical_and),
    "Or": _folded(np.logical_or),
    "Xor": _folded(np.logical_xor),
    "Not": np.logical_not,
    "ITE": functools.partial(call, np.where),
}


def from_expressions(given: Any, names: Names) -> Model:
    laws = _in_order(given, names.states)
    for law in laws:
        for derivative in law.atoms(sympy.Derivative):
            raise InputError(f"{derivative} stands on a right-hand side. Put a state in its place with .subs().")
    # A function of time, such as x(t), goes by its name like a symbol.
    laws = [law.xreplace({f: sympy.Symbol(f.name) for f in law.atoms(AppliedUndef) if _is_signal(f)}) for law in laws]
    symbols = {symbol: _known(symbol, names) for law in laws for symbol in sorted(law.free_symbols, key=str)}

    @functools.cache
    def compiled() -> Any:
        return sympy.lambdify(list(symbols), laws, "mpmath", dummify=True)

    def on_numbers(values: Mapping[str, Any]) -> list[Any]:
        results = compiled()(*(float(values[name]) for name in symbols.values()))
        return [np.nan if result is None else result for result in results]  # no piece of a Piecewise applies

    def on_symbols(values: Mapping[str, Any]) -> list[Any]:
        leaves = {symbol: values[name] for symbol, name in symbols.items()}
        return _translated(laws, leaves)

    _translated(laws, dict.fromkeys(symbols, np.float64(1)))  # refuses what has no rule, before SymPy trips on it
    return Model(on_numbers, on_symbols)


def _is_signal(function: Any) -> bool:
    return len(function.args) == 1 and str(function.args[0]) in ("t", "time")


def _known(symbol: Any, names: Names) -> str:
    if (name := canonical_name(str(symbol.name))) in (known := [*names.signals, *names.let]):
        return name
    if name in ("t", "time"):
        return TIME
    raise InputError(f"the symbol {name!r} has no value. Add it to [let], or use .subs(). {suggestion(name, known)}")


def _in_order(given: Any, states: list[str]) -> list[Any]:
    """From a list, a matrix, a dict by state, or equations for the derivatives."""
    if not isinstance(given, Mapping):
        given = sympy.flatten([given.as_explicit() if isinstance(given, sympy.MatrixExpr) else given])
        if not any(isinstance(item, sympy.Equality) for item in given):
            return [_expression(item) for item in given]
        for item in given:
            if not isinstance(item, sympy.Equality) or not isinstance(item.lhs, sympy.Derivative):
                raise InputError(f"write each equation as Eq(x.diff(t), ...), not as {item}.")
        pairs = [item.args for item in given]
    else:
        pairs = list(given.items())
    written = [canonical_name(_state_of(key)) for key, _ in pairs]
    if sorted(written) != sorted(states):
        raise InputError(f"there are expressions for ({', '.join(written)}), but the states are ({', '.join(states)}).")
    return [_expression(pairs[written.index(name)][1]) for name in states]


def _state_of(key: Any) -> str:
    if isinstance(key, sympy.Derivative):
        if key.derivative_count != 1:
            raise InputError(f"{key} is not of first order. Make each lower derivative a state.")
        key = key.expr
    return str(getattr(key, "name", key))


def _expression(item: Any) -> Any:
    try:
        return sympy.sympify(item, strict=True)  # which runs no text
    except sympy.SympifyError:
        raise InputError(f"{item!r:.80} is not a SymPy expression or a number.") from None


def _translated(laws: list[Any], leaves: Mapping[Any, Any]) -> list[Any]:
    @functools.cache
    def value(node: Any) -> Any:
        if node in leaves:
            return leaves[node]
        if node in (sympy.true, sympy.false):
            return bool(node)
        if node.is_number and node.is_extended_real:
            return np.float64(node)
        if node.is_Add:
            return sum(map(value, node.as_ordered_terms()))
        if node.is_Mul:
            above, below = sympy.fraction(node, exact=True)
            if below != 1:
                return value(above) / value(below)
            return _folded(np.multiply)(*map(value, node.as_ordered_factors()))
        if node.is_Pow:
            if node.exp.is_number and node.exp.is_negative:
                return 1 / value(sympy.Pow(node.base, -node.exp))
            return np.sqrt(value(node.base)) if node.exp == sympy.S.Half else value(node.base) ** value(node.exp)
        if node.is_Piecewise:
            choices, conditions = ([value(pair[i]) for pair in node.args] for i in (0, 1))
            # Where no condition holds, the check against the original complains.
            return call(np.select, conditions, choices, choices[-1])
        if type(node).__name__ not in _FUNCTIONS or isinstance(node, AppliedUndef):
            raise InputError(f"there is no rule for {str(node)[:80]}. Write it with real, elementary functions.")
        return _FUNCTIONS[type(node).__name__](*map(value, node.args))

    with np.errstate(all="ignore"):
        return [value(law) for law in laws]
