"""Branch-free math functions, accurate to a few ulp, as rewrites of the expression tree.

They use three operations beyond the tree's own: `fma`, and `exp2i` and `ilogb` on a double's exponent.
Each reduces its argument and sums a Taylor series. The other functions stay calls into libm.
"""

import math
from collections.abc import Callable, Sequence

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

# Each constant is a sum of doubles, so that reducing an argument loses no digits.
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_SINE_TERMS = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8)]
_COSINE_TERMS = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_SMALL_FACTOR = 1 / 16
SMALL_ANGLE = 0.25


def lower(roots: Sequence[Expr], offsets: list[Expr] | None = None) -> list[Expr]:
    """With `offsets`, the sine and cosine of an angle a little way from a known one come from that one's.

    That is how the angles of a Runge-Kutta step's stages lie. The result then holds only while each offset,
    which is added to the list, is at most SMALL_ANGLE in size.
    """
    angles = {node.args[0] for node in in_order(roots) if node.op in ("sin", "cos", "tan")}

    def sincos(angle: Expr) -> tuple[Expr, Expr]:
        base, offset = _base_and_offset(angle)
        if offsets is None or base is angle or base not in angles:
            return _sincos(*lower_all([angle]))
        (offset,) = lower_all([offset])
        offsets.append(offset)
        return _turned(*sincos(base), offset)

    images: dict[Expr, Expr] = {}

    def lower_all(nodes: Sequence[Expr]) -> list[Expr]:
        return translate(nodes, rule, images)

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("sin", "cos") and node.args[0].op == "mul":
            # These are nearly free beside sin(x) or cos(x). Near its zeros, cos(2x) is then off by an ulp of x.
            for two, half in (node.args[0].args, node.args[0].args[::-1]):
                if two.is_constant(2) and half in angles:
                    sine, cosine = sincos(half)
                    return 2 * sine * cosine if node.op == "sin" else (cosine - sine) * (cosine + sine)
        if node.op in ("sin", "cos", "tan"):
            sine, cosine = sincos(node.args[0])
            return sine if node.op == "sin" else cosine if node.op == "cos" else sine / cosine
        if node.op == "div" and args[1].is_constant() and 1e-300 < abs(args[1].value) < 1e300:
            return args[0] * (1 / args[1].value)
        if node.op in _REWRITES:
            return _REWRITES[node.op](*args)
        return apply(node.op, *args) if args else node

    return lower_all(roots)


def _base_and_offset(angle: Expr, depth: int = 4) -> tuple[Expr, Expr]:
    """Split off the terms that have a small constant factor."""
    if depth == 0 or angle.op not in ("add", "sub", "mul"):
        return angle, constant(0)
    left, right = angle.args
    is_small = right.op == "mul" and right.args[0].is_constant() and abs(right.args[0].value) <= _SMALL_FACTOR
    if angle.op == "add" and left.op == "variable" and is_small:
        return left, right
    (a, from_a), (b, from_b) = _base_and_offset(left, depth - 1), _base_and_offset(right, depth - 1)
    if angle.op != "mul":
        return apply(angle.op, a, b), apply(angle.op, from_a, from_b)
    if a is left and b is not right:
        return a * b, a * from_b
    return (a * b, from_a * b) if a is not left and b is right else (angle, constant(0))


def _fma(a: Operand, b: Operand, c: Operand) -> Expr:
    return apply("fma", a, b, c)


def _series(x: Expr, coefficients: Sequence[float]) -> Expr:
    total = constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _reduce(x: Expr, unit: Sequence[float]) -> tuple[Expr, Expr]:
    """The nearest whole number of units, and the rest."""
    count = apply("floor", x * (1 / unit[0]) + 0.5)
    for part in unit:
        x = _fma(count, -part, x)
    return count, x


def _sincos(x: Expr) -> tuple[Expr, Expr]:
    """Accurate for angles up to 1e14; beyond that a double's spacing is more than a degree."""
    quarters, r = _reduce(x, _HALF_PI)
    square = r * r
    sine = r + r * square * _series(square, _SINE_TERMS)
    cosine = _series(square, _COSINE_TERMS)
    turn = quarters * 0.25 - apply("floor", quarters * 0.25)
    odd = apply("eq", abs(turn - 0.5), 0.25)
    sine, cosine = where(odd, cosine, sine), where(odd, -sine, cosine)
    return where(turn >= 0.5, -sine, sine), where(turn >= 0.5, -cosine, cosine)


def _turned(sine: Expr, cosine: Expr, offset: Expr) -> tuple[Expr, Expr]:
    square = offset * offset
    near_sine = offset + offset * square * _series(square, _SINE_TERMS[:5])
    near_cosine = _series(square, _COSINE_TERMS[:6])
    return sine * near_cosine + cosine * near_sine, cosine * near_cosine - sine * near_sine


def _exp_parts(x: Expr) -> tuple[Expr, Expr]:
    """k and p with exp(x) = 2**k * (1 + p)."""
    k, r = _reduce(x, _LN2)
    return k, r + r * r * _series(r, [1 / math.factorial(n) for n in range(2, 14)])


def _times_power_of_two(x: Expr, k: Expr) -> Expr:
    """In two steps, so that it overflows and underflows where it should."""
    half = apply("floor", k * 0.5)
    return x * apply("exp2i", half) * apply("exp2i", k - half)


def _exp(x: Expr) -> Expr:
    k, p = _exp_parts(minimum(maximum(x, -750), 750))
    return _times_power_of_two(1 + p, k)


def _tanh(x: Expr) -> Expr:
    k, p = _exp_parts(2 * minimum(maximum(x, -20), 20))
    expm1 = _fma(apply("exp2i", k), p, apply("exp2i", k) - 1)
    return expm1 / (expm1 + 2)


def _log(x: Expr) -> Expr:
    shift = where(x < 1, 60, -1)  # out of the subnormals, and away from overflow
    k = apply("ilogb", x * where(x < 1, 2.0**60, 0.5) * math.sqrt(2)) - shift
    mantissa = _times_power_of_two(x, -k)
    s = (mantissa - 1) / (mantissa + 1)
    rest = 2 * s + s * (s * s) * _series(s * s, [2 / (2 * n + 1) for n in range(1, 11)])
    finite = _fma(k, _LN2[0], _fma(k, _LN2[1], rest))
    return where(x > 0, where(x < math.inf, finite, x), where(apply("eq", x, 0), -math.inf, math.nan))


def _atan(x: Expr) -> Expr:
    size = abs(x)
    large, middling = size > math.tan(3 * math.pi / 8), size > math.tan(math.pi / 8)
    t = where(large, -1, where(middling, size - 1, size)) / where(large, size, where(middling, size + 1, 1))
    rest = t + t * (t * t) * _series(t * t, [(-1) ** n / (2 * n + 1) for n in range(1, 20)])
    share = where(large, 1, where(middling, 0.5, 0))
    angle = _fma(share, _HALF_PI[0], _fma(share, _HALF_PI[1], rest))
    return where(x < 0, -angle, angle)


_REWRITES: dict[str, Callable[[Expr], Expr]] = {
    "exp": _exp,
    "tanh": _tanh,
    "log": _log,
    "atan": _atan,
}
