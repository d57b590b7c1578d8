import itertools
import math

import numpy as np
import pytest

from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.tree import (
    OPERATIONS,
    apply,
    constant,
    in_order,
    substitute,
    variable,
    variables_of,
    where,
)

X, Y, Z = map(variable, "xyz")
AWKWARD = [0.0, -0.0, 0.5, -1.0, 2.0, 1e308, math.inf, -math.inf, math.nan]


def test_equal_trees_are_one_object():
    assert apply("sin", X + 1) is apply("sin", X + 1.0)
    assert constant(0.0) is not constant(-0.0)
    assert len(in_order([(X + Y) * (X + Y)])) == 4


def test_only_safe_simplifications_are_made():
    assert X * 1 + 0 is X
    assert where(1, X, Y) is X
    assert (constant(2) * 3).is_constant(6)
    assert math.isnan(Function([X], [X * 0])(math.inf)[0])


@pytest.mark.parametrize("op", OPERATIONS)
def test_folding_floats_and_arrays_agree_even_where_python_would_raise(op):
    arguments = [X, Y, Z][: OPERATIONS[op].arity]
    function = Function(arguments, [apply(op, *arguments)])
    rows = list(itertools.product(AWKWARD, repeat=len(arguments)))
    expected = function.on_rows(np.array(rows))[:, 0]
    np.testing.assert_allclose([function(*row)[0] for row in rows], expected, rtol=1e-14)
    np.testing.assert_allclose([apply(op, *row).value for row in rows], expected, rtol=1e-14)


def test_substitution_is_simultaneous():
    assert substitute([X - Y], {X: Y, Y: X})[0] is Y - X
    assert variables_of(substitute([X * Y + Z], {Y: constant(2)})) == {X, Z}


def test_a_deep_tree_needs_no_recursion():
    tree = X
    for _ in range(5000):
        tree = tree + 1
    assert Function([X], [tree])(0.5) == (5000.5,)


def test_an_expression_cannot_be_mistaken_for_a_condition():
    with pytest.raises(TypeError, match="where"):
        bool(X < Y)
