"""Branch-free math functions, accurate to a few ulp, as rewrites of the expression tree.

They use three operations beyond the tree's own: `fma`, and `exp2i` and `ilogb` on a double's exponent.
Each reduces its argument and sums a Taylor series. The other functions stay calls into libm.
"""

import math
from collections.abc import Callable, Sequence

from shared.expression import Expr, Operand, apply, constant, in_order, maximum, minimum, translate, where

# Each constant is a sum of doubles, so that reducing an argument loses no digits.
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)


def lower(roots: Sequence[Expr]) -> list[Expr]:
    angles = {node.args[0] for node in in_order(roots) if node.op in ("sin", "cos", "tan")}

    def rule(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "sin" and node.args[0].op == "mul":
            # sin(2x) is nearly free beside sin(x) or cos(x).
            for two, half in ((0, 1), (1, 0)):
                if node.args[0].args[two].is_constant(2) and node.args[0].args[half] in angles:
                    sine, cosine = _sincos(args[0].args[half])
                    return 2 * sine * cosine
        if node.op == "div" and args[1].is_constant() and 1e-300 < abs(args[1].value) < 1e300:
            return args[0] * (1 / args[1].value)
        if node.op in _REWRITES:
            return _REWRITES[node.op](*args)
        return apply(node.op, *args) if args else node

    return translate(roots, rule)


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
    sine = r + r * square * _series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 8)])
    cosine = _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    turn = quarters * 0.25 - apply("floor", quarters * 0.25)
    odd = apply("eq", abs(turn - 0.5), 0.25)
    sine, cosine = where(odd, cosine, sine), where(odd, -sine, cosine)
    return where(turn >= 0.5, -sine, sine), where(turn >= 0.5, -cosine, cosine)


def _tan(x: Expr) -> Expr:
    sine, cosine = _sincos(x)
    return sine / cosine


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
    "sin": lambda x: _sincos(x)[0],
    "cos": lambda x: _sincos(x)[1],
    "tan": _tan,
    "exp": _exp,
    "tanh": _tanh,
    "log": _log,
    "atan": _atan,
}
