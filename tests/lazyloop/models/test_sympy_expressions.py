import math

import numpy as np
import pytest
import sympy as sp

import lazyloop
from tests.lazyloop.models.specs import assert_follows, plane

p, v, force, mass, t = sp.symbols("p v force mass t", real=True)
P, V = sp.Function("p")(t), sp.Function("v")(t)
PULL = (force - sp.sin(p)) / mass


@pytest.mark.parametrize(
    "given",
    [
        [v, PULL],
        sp.Matrix([v, PULL]),
        np.array([v, PULL]),
        {v: PULL, p: v},
        {"v": PULL, "p": v},
        [sp.Eq(V.diff(t), PULL.subs(p, P)), sp.Eq(P.diff(t), V)],
        sp.Matrix([[1, 0], [0, mass]]).LUsolve(sp.Matrix([v, force - sp.sin(p)])),
    ],
    ids=str,
)
def test_each_form_gives_the_same_rates_and_keeps_its_symbols(given):
    problem = lazyloop.load(lazyloop.load(plane(let={"mass": 2}), dynamics=given), set={"mass": 4})
    assert_follows(problem, lambda p, v, force: [v, (force - math.sin(p)) / 4])


@pytest.mark.parametrize(
    "expression",
    [
        sp.Piecewise((-1, p < -1), (p**2, (p < 1) & (v >= 0) | sp.Eq(force, 0)), (sp.sqrt(sp.Abs(v)), True)),
        sp.Piecewise((sp.sqrt(p), p > 0), (v, p <= 0)),
        sp.Max(p, v, 0) - sp.Min(force, 1) * sp.sign(v) + sp.Heaviside(p),
        sp.Rational(4, 3) * p / (3 + v) ** 2 - sp.pi * sp.exp(-p) + 1 / sp.sqrt(1 + v**2) + 2**p,
        sp.atan2(p, v) + sp.sec(p / 2) + sp.asinh(v) + sp.log(3 + p, 10) + sp.tanh(force),
        sp.Mod(p, 0.7) + sp.floor(v) - sp.ceiling(p) + (3 + p) ** sp.Rational(-2, 3),
    ],
    ids=str,
)
def test_an_expression_has_the_value_that_sympy_gives_it(expression):
    problem = lazyloop.load(plane(), dynamics=[1, expression])
    assert_follows(problem, lambda *at: [1, float(expression.subs(dict(zip((p, v, force), at, strict=True))))])


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ([v, sp.Symbol("forse")], "'forse' has no value.*Did you mean 'force'"),
        ([v, sp.besselj(0, p)], r"no rule for besselj\(0, p\)"),
        ([v, sp.Function("drag")(v)], r"no rule for drag\(v\)"),
        ([v, sp.I * p], "no rule for I"),
        ([v, sp.sin(t)], "depends on the time"),
        ([P.diff(t), force], r"\.subs"),
        ([sp.Eq(P.diff(t, 2), force)], "first order"),
        ({p: v}, r"for \(p\), but the states are \(p, v\)"),
        (v, r"1 value\(s\)"),
        ([v, "force"], "not a SymPy expression"),
        ([v, sp.Piecewise((1, p > 0))], "for v at p = -.*nan"),
    ],
    ids=str,
)
def test_what_has_no_value_is_refused(given, complaint):
    with pytest.raises(lazyloop.InputError, match=complaint):
        lazyloop.load(plane(), dynamics=given)
