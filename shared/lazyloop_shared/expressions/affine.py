"""The enclosure back end of the expression tree: each node becomes an affine form, itself made of expressions.

A form `centre + sum(slopes[i] * t[i]) ± error` holds the node's value for every t in [-1, 1]^n. Where a value
may be undefined, the form is NaN. Every operation adds SLACK times its magnitude to the error: that is the
outward rounding, and it covers both the form's own arithmetic and the plant's, a few ulp each.
A result that may underflow has no such relative accuracy, so it gains TINY as well.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from lazyloop_shared.expressions.tree import (
    Expr,
    Operand,
    apply,
    constant,
    in_order,
    maximum,
    minimum,
    translate,
    where,
)

SLACK = 2.0**-44  # 256 ulp or more
TINY = 2.0**-1000  # far more than underflow can lose, and not itself subnormal, which would be slow
_ZERO = constant(0)
_EXACT = ("lt", "le", "eq", "where", "neg", "abs", "floor", "floordiv", "mod")  # the same in every back end


class Form(NamedTuple):
    centre: Expr
    slopes: tuple[Expr, ...] = ()  # those left out are 0
    error: Expr = _ZERO

    @property
    def is_exact(self) -> bool:
        return not self.slopes and self.error.is_constant(0)

    @property
    def radius(self) -> Expr:
        return _radius(self.slopes, self.error)

    @property
    def magnitude(self) -> Expr:
        return abs(self.centre) + self.radius

    @property
    def low(self) -> Expr:
        return self.centre - self.radius

    @property
    def high(self) -> Expr:
        return self.centre + self.radius

    def widened(self, more: Operand) -> "Form":
        return self._replace(error=self.error + more)


def enclose(roots: Sequence[Expr], known: dict[Expr, Form]) -> list[Form]:
    """`known` has the forms of the variables that are not exact. It gains those of all nodes, for the next call."""
    never_negative = _never_negative(roots)

    def rule(node: Expr, args: list[Form]) -> Form:
        if not args:
            return Form(node)
        if all(arg.is_exact for arg in args) and node.op in _EXACT:
            return Form(apply(node.op, *(arg.centre for arg in args)))
        if node.op == "sqrt" and node.args[0] in never_negative:
            return _curve(_ROOT_FROM_ZERO, *args)
        if node.op == "where" and node.args[0] is node.args[2]:  # `a and b` is 0 where `a` is false
            return _where(args[0], args[1], Form(_ZERO))
        if node.op in _CURVES:
            return _curve(_CURVES[node.op], *args)
        return _RULES[node.op](*args)

    return translate(roots, rule, known)


def _never_negative(roots: Sequence[Expr]) -> set[Expr]:
    """Squares, their sums and the like, whose forms reach below zero although their values cannot."""
    found: set[Expr] = set()
    for node in in_order(roots):
        match node.op, node.args:
            case "constant", _ if node.value >= 0:
                found.add(node)
            case "abs" | "exp" | "sqrt", _:
                found.add(node)
            case "mul", (a, b) if a is b:
                found.add(node)
            case "add" | "mul", args if found.issuperset(args):
                found.add(node)
            case "where", (test, a, b) if found >= {a, b} or (
                test.op == "lt" and test.args == (b, a) and found & {a, b}  # the larger of the two
            ):
                found.add(node)
    return found


def _underflow(*sizes: Expr) -> Expr:
    """TINY, unless one of the sizes is 0: a state that stands exactly still must be seen to."""
    return functools.reduce(lambda tiny, size: where(size, tiny, 0), sizes, constant(TINY))


def _total(terms: Iterable[Expr]) -> Expr:
    return functools.reduce(Expr.__add__, terms, _ZERO)


@functools.lru_cache(maxsize=64)  # each rule asks several times
def _radius(slopes: tuple[Expr, ...], error: Expr) -> Expr:
    return _total(map(abs, slopes)) + error


def _times(a: Expr, b: Expr) -> Expr:
    return _ZERO if a.is_constant(0) or b.is_constant(0) else a * b


def _slopes(a: Form, b: Form) -> list[tuple[Expr, Expr]]:
    return list(itertools.zip_longest(a.slopes, b.slopes, fillvalue=_ZERO))


def _between(low: Expr, high: Expr) -> Form:
    return Form((low + high) * 0.5, (), abs(high - low) * 0.5 + SLACK * (abs(low) + abs(high)))


def _neg(a: Form) -> Form:
    return Form(-a.centre, tuple(-slope for slope in a.slopes), a.error)


def _add(a: Form, b: Form) -> Form:
    total = Form(a.centre + b.centre, tuple(p + q for p, q in _slopes(a, b)), a.error + b.error)
    return total.widened(SLACK * total.magnitude)


def _sub(a: Form, b: Form) -> Form:
    return _add(a, _neg(b))


def _mul(a: Form, b: Form) -> Form:
    # The terms t[i]**2 lie in [0, 1], so half of each moves into the centre.
    squares = [_times(p, q) for p, q in _slopes(a, b)]
    curvature = _times(a.radius, b.radius) - 0.5 * _total(map(abs, squares))
    rounding = SLACK * (b.magnitude * a.magnitude) + _underflow(a.magnitude, b.magnitude)
    return Form(
        a.centre * b.centre + 0.5 * _total(squares),
        tuple(_times(b.centre, p) + _times(a.centre, q) for p, q in _slopes(a, b)),
        _times(abs(b.centre), a.error) + _times(abs(a.centre), b.error) + curvature + rounding,
    )


def _div(a: Form, b: Form) -> Form:
    if b.is_exact:
        return _mul(a, Form(1 / b.centre))
    inverse = _curve(_RECIPROCAL, b)
    return _mul(a, inverse.widened(where(abs(b.centre) > b.radius, 0, math.nan)))


def _floordiv(a: Form, b: Form) -> Form:
    quotient = _div(a, b).widened(b.centre * 0.0)  # NaN for an infinite divisor, by which -1 gives -1
    return _floor(quotient)


def _floor(a: Form) -> Form:
    return _between(apply("floor", a.low), apply("floor", a.high))


class _Curve(NamedTuple):
    value: Callable[[Expr], Expr]
    slope: Callable[[Expr], Expr]
    bend: Callable[[Expr], Expr]  # the second derivative
    bend_rate: float | None  # a bound on the third derivative; None if `bend` peaks at an end of any range
    monotone: bool = True


def _curve(curve: _Curve, a: Form) -> Form:
    """The tangent at the centre, and Lagrange's remainder."""
    radius, slope = a.radius, curve.slope(a.centre)
    if curve.bend_rate is None:
        ends = curve.bend(a.low), curve.bend(a.high)
        least, most = minimum(*ends), maximum(*ends)
    else:
        least, most = curve.bend(a.centre) - curve.bend_rate * radius, curve.bend(a.centre) + curve.bend_rate * radius
    least, most, half = minimum(least, 0), maximum(most, 0), 0.5 * radius
    value, spread = curve.value(a.centre), (most - least) * half * half  # in this order, as half**2 may underflow
    error = abs(slope) * a.error + spread + SLACK * (abs(value) + abs(slope) * a.magnitude + spread)
    tiny = _underflow(a.magnitude)
    error += tiny * (1 + radius) * (1 + radius)  # the value, the slope and the bend may each have underflowed
    tangent = Form(value + (most + least) * half * half, tuple(slope * s for s in a.slopes), error)
    if not curve.monotone:
        return tangent
    # Where the curve is steep or saturates, its values at the ends are tighter. They also find what is undefined.
    plain = _between(curve.value(a.low), curve.value(a.high)).widened(tiny)
    return _select(tangent.error < plain.error, tangent, plain)


def _of(name: str) -> Callable[[Expr], Expr]:
    return functools.partial(apply, name)


_sin, _cos, _sqrt, _tanh = _of("sin"), _of("cos"), _of("sqrt"), _of("tanh")
_RECIPROCAL = _Curve(lambda x: 1 / x, lambda x: -(1 / x) * (1 / x), lambda x: 2 * (1 / x) * (1 / x) * (1 / x), None)
_CURVES = {
    "sin": _Curve(_sin, _cos, lambda x: -_sin(x), 1, monotone=False),
    "cos": _Curve(_cos, lambda x: -_sin(x), lambda x: -_cos(x), 1, monotone=False),
    "exp": _Curve(_of("exp"), _of("exp"), _of("exp"), None),
    "log": _Curve(_of("log"), lambda x: 1 / x, lambda x: -1 / (x * x), None),
    "sqrt": _Curve(_sqrt, lambda x: 0.5 / _sqrt(x), lambda x: -0.25 / (x * _sqrt(x)), None),
    "sinh": _Curve(_of("sinh"), _of("cosh"), _of("sinh"), None),
    "cosh": _Curve(_of("cosh"), _of("sinh"), _of("cosh"), None, monotone=False),
    "tanh": _Curve(_tanh, lambda x: 1 - _tanh(x) * _tanh(x), lambda x: 2 * _tanh(x) * (_tanh(x) * _tanh(x) - 1), 2),
    "atan": _Curve(_of("atan"), lambda x: 1 / (1 + x * x), lambda x: -2 * x / ((1 + x * x) * (1 + x * x)), 2),
    "asin": _Curve(_of("asin"), lambda x: 1 / _cosine_of(x), lambda x: x / ((1 - x) * (1 + x) * _cosine_of(x)), None),
}
_ROOT_FROM_ZERO = _CURVES["sqrt"]._replace(value=lambda x: _sqrt(maximum(x, 0)))


def _cosine_of(sine: Expr) -> Expr:
    return _sqrt((1 - sine) * (1 + sine))


def _select(condition: Expr, a: Form, b: Form) -> Form:
    slopes = tuple(where(condition, p, q) for p, q in _slopes(a, b))
    return Form(where(condition, a.centre, b.centre), slopes, where(condition, a.error, b.error))


def _either(a: Form, b: Form) -> Form:
    gap = abs(a.centre - b.centre) + _total(abs(p - q) for p, q in _slopes(a, b))
    larger_error = (a.error + b.error + abs(a.error - b.error)) * 0.5  # unlike `maximum`, this keeps a NaN
    mean = Form((a.centre + b.centre) * 0.5, tuple((p + q) * 0.5 for p, q in _slopes(a, b)), larger_error + gap * 0.5)
    return mean.widened(SLACK * mean.magnitude + _underflow(a.magnitude + b.magnitude))


def _where(condition: Form, a: Form, b: Form) -> Form:
    if condition.is_exact:
        return _select(condition.centre, a, b)
    surely_not = apply("eq", condition.magnitude, 0)
    return _select(abs(condition.centre) > condition.radius, a, _select(surely_not, b, _either(a, b)))


def _truth(surely: Expr, surely_not: Expr) -> Form:
    return Form((1 + surely - surely_not) * 0.5, (), (1 - surely - surely_not) * 0.5)


def _lt(a: Form, b: Form) -> Form:
    return _truth(_sub(b, a).low > 0, _sub(b, a).high <= 0)


def _le(a: Form, b: Form) -> Form:
    return _truth(_sub(b, a).low >= 0, _sub(b, a).high < 0)


def _eq(a: Form, b: Form) -> Form:
    gap = _sub(a, b)
    return _truth(apply("eq", gap.magnitude, 0), abs(gap.centre) > gap.radius)


def _abs(a: Form) -> Form:
    return _select(a.low >= 0, a, _select(a.high <= 0, _neg(a), _between(_ZERO, a.magnitude)))


def _atan2(y: Form, x: Form) -> Form:
    from_the_y_axis = _sub(Form(where(y.centre > 0, math.pi / 2, -math.pi / 2)), _curve(_CURVES["atan"], _div(x, y)))
    any_angle = Form((x.magnitude + y.magnitude) * 0.0, (), constant(3.1416))
    off_the_x_axis = _select(abs(y.centre) > y.radius, from_the_y_axis, any_angle)
    return _select(x.low > y.magnitude * 0.5, _curve(_CURVES["atan"], _div(y, x)), off_the_x_axis)


_RULES: dict[str, Callable[..., Form]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "neg": _neg,
    "abs": _abs,
    "lt": _lt,
    "le": _le,
    "eq": _eq,
    "where": _where,
    "atan2": _atan2,
    "floor": _floor,
    "floordiv": _floordiv,
    "mod": lambda a, b: _sub(a, _mul(b, _floordiv(a, b))),
    "tan": lambda a: _div(_curve(_CURVES["sin"], a), _curve(_CURVES["cos"], a)),
    "acos": lambda a: _sub(Form(constant(math.pi / 2), (), constant(SLACK)), _curve(_CURVES["asin"], a)),
    "pow": lambda a, b: _curve(_CURVES["exp"], _mul(b, _curve(_CURVES["log"], a))),
}
