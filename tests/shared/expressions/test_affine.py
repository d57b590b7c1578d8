"""Enclosures at the ends of the doubles' range. tests/controller/abstraction has the ordinary sizes."""

import numpy as np
import pytest

from lazyloop_shared.expressions.affine import SLACK, Form, enclose
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.parser import parse
from lazyloop_shared.expressions.tree import constant, variable

X, CENTRE, SLOPE = map(variable, ("x", "centre", "slope"))


def enclosed(text, centres, slopes):
    """Whether each form is finite, and whether it holds the values across its range."""
    tree = parse(text, {"x": X})
    (form,) = enclose([tree], {X: Form(CENTRE, (SLOPE,), SLACK * (abs(CENTRE) + SLOPE))})
    parts = [form.centre, (*form.slopes, constant(0))[0], form.error]
    centre, slope, error = Function([CENTRE, SLOPE], parts).on_rows(np.stack([centres, slopes], axis=1)).T
    with np.errstate(all="ignore"):
        value_at = Function([X], [tree]).on_rows
        gaps = [
            abs(value_at((centres + t * slopes)[:, None])[:, 0] - centre - t * slope) for t in np.linspace(-1, 1, 9)
        ]
        return np.isfinite(centre + slope + error), (np.array(gaps) <= error).all(axis=0)


@pytest.mark.parametrize(
    "text",
    [
        "1e300 * exp(-744 - 0.3 * x) * 1e23",
        "x * 1e-200 * 1e-122 * 1e300 * 1e22",
        "(x * 1e-160) * (x * 1e-162) * 1e300",
        "x / 1e300 / 1e22 * 1e300",
        "sin(x * 1e-300 * 1e-22) * 1e300",
        "x * 1e-200 * 1e-200 > 0",
        "(5e-324 if x > 1 else 0) * 1e300",
        "(x * 1e-200) // -1e200",
        "x // -1e999",
        "(2 + sin(x)) ** -900 * 1e300",
    ],
)
def test_underflow_is_enclosed(text):
    rng = np.random.default_rng(0)
    finite, holds = enclosed(text, rng.uniform(-3, 3, 2000), 10 ** rng.uniform(-4, 0, 2000))
    assert holds[finite].all()
    assert finite.any() or "1e999" in text


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name in ("sqrt", "log", "exp", "atan", "tanh", "asin", "acos", "sinh", "cosh", "tan")),
        *("1 / x", "x * x", "x**-3", "x**0.3", "abs(x)", "x % 0.1", "1 // x", "hypot(x, x)", "sqrt(max(x, 0))"),
        *("atan2(x, 1)", "atan2(-1, x)", "x and 2", "min(x, 1e-310)"),
    ],
)
def test_a_form_holds_at_every_size_of_its_argument(text):
    rng = np.random.default_rng(1)
    centres = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-300, 307, 20_000)
    finite, holds = enclosed(text, centres, abs(centres) * 10 ** rng.uniform(-6, 0.3, 20_000))
    assert holds[finite].all() and finite.sum() > 2000


def test_the_root_of_a_sum_of_squares_is_defined_at_zero():
    assert all(found.all() for found in enclosed("hypot(x, 2 * x)", np.array([0.0, 0.05]), np.array([0.1, 0.1])))


def test_a_product_with_an_exact_zero_stays_exact():
    (form,) = enclose([parse("tanh(0 * x) * x", {"x": X})], {X: Form(constant(1), (constant(0.1),))})
    assert form.magnitude.is_constant(0)
