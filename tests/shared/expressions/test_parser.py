import math
from pathlib import Path
from random import Random

import pytest

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.expressions.parser import MAX_DEPTH, MAX_LENGTH, parse
from lazyloop_shared.expressions.tree import variable

SCOPE = {"x": variable("x"), "y": variable("y")}
PYTHON = {**vars(math), "abs": abs, "min": min, "max": max}


def value(text, x=0.7, y=-1.3):
    return Function(list(SCOPE.values()), [parse(text, SCOPE)])(x, y)[0]


def random_expression(random, depth):
    if depth == 0:
        return random.choice(["x", "y", "2", "0.5", "3.25", "1e-1", "pi", "0"])
    a, b, c = (random_expression(random, random.randrange(depth)) for _ in range(3))
    # Often without brackets, so that precedence and associativity are compared too.
    return random.choice(
        [
            *(f"{a} {op} {b}" for op in "+-*/+-*/"),
            f"({a} {random.choice(['<', '<=', '>', '>=', '==', '!=', 'and', 'or'])} {b})",
            *(f"({a})", f"-{a}", f"({a}) ** {random.choice(['2', '3', '-1', '0', '0.5', '1.7', 'y'])}"),
            *(f"({a} if {b} else {c})", f"({a} < {b} <= {c})", f"(not {a})"),
            f"{random.choice(['sin', 'cos', 'atan', 'tanh', 'exp', 'abs', 'sqrt', 'log', 'log10', 'radians'])}({a})",
            f"{random.choice(['min', 'max', 'hypot'])}({a}, {b})",
        ]
    )


def test_random_expressions_agree_with_python():
    compared = 0
    for seed in range(1500):
        random = Random(seed)
        text, x, y = random_expression(random, 4), random.uniform(-2, 2), random.uniform(-2, 2)
        try:
            expected = float(eval(text, PYTHON | {"x": x, "y": y}))
        except (ArithmeticError, ValueError, TypeError):  # undefined or complex
            continue
        assert value(text, x, y) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        compared += 1
    assert compared > 1000


@pytest.mark.parametrize(
    ("typed", "python"),
    [
        *((text, text) for text in ["y % 0.4", "y // 0.4", "ceil(y)", "floor(y)", "atan2(y, x)", "log2(x)", "-x**2"]),
        *((text, text) for text in ["2**3**2", "2**-x", "max(x, y, 1)", "1_000 * .5 * 2.", "degrees(x)", "e**x"]),
        ("-x^2 + 2*y^3", "-x**2 + 2*y**3"),
        ("2^3^2", "512"),
        ("np.sin(x) * math.pi + numpy.arctan(y)", "sin(x) * pi + atan(y)"),
        ("−x × 2 · y ÷ 3 – 1e−3", "-x * 2 * y / 3 - 1e-3"),
        ("x² + 10⁻³ + π", "x**2 + 1e-3 + pi"),
        ("(x ≤ 1) + (x ≥ 1) + (x ≠ 1)", "2"),
        ("x\u00a0+\n  y", "x + y"),
        ("007 + ln(x)", "7 + log(x)"),
        ("sign(y) + clip(y, -1, 1) + where(y > 0, 5, 6)", "4"),
    ],
)
def test_spellings(typed, python):
    assert value(typed) == pytest.approx(eval(python, PYTHON | {"x": 0.7, "y": -1.3}), rel=1e-12)


@pytest.mark.parametrize("name", ["lambda", "e", "I", "pi", "in", "None", "φ", "débit", "sin", "w0", "e5", "np"])
def test_any_word_can_be_a_name(name):
    assert parse(f"2 * {name}", {name: SCOPE["x"]}) is 2 * SCOPE["x"]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0,5 * x", "decimals with a point"),
        ("sin(0,5)", "decimals with a point"),
        ("max(x, 0,5)", "ambiguous"),
        ("2x", "`*` in every product"),
        ("2(x + 1)", "For a product"),
        ("(x + 1)(x - 1)", "`*` is missing"),
        ("sin(x", "brackets do not match"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("X", "Did you mean 'x'"),
        ("sin", "is a function"),
        ("sin(t)", "add a state"),
        ("atan2(x)", "takes 2"),
        *((text, "Join conditions") for text in ["x > 1 && y > 1", "(x > 1) | (y > 1)", "x > 1 AND y > 1", "x =< 1"]),
        (" ", "empty"),
        ("x # metres", "comment"),
        *((text, "only arithmetic") for text in ["x.real", "x[0]", "'x'", "x & y", "[x]", "min(x, key=y)", "~x"]),
        pytest.param("-" * (MAX_DEPTH + 1) + "x", "nested", id="signs"),
        pytest.param("(" * 1000 + "x" + ")" * 1000, "nested", id="brackets"),
        pytest.param("x" + " " * MAX_LENGTH, "longer than", id="long"),
    ],
)
def test_mistakes_are_explained(text, complaint):
    with pytest.raises(InputError) as caught:
        parse(text, SCOPE)
    assert complaint in str(caught.value)


def test_text_is_never_executed():
    with pytest.raises(InputError):
        parse("open('made', 'w')", SCOPE)
    assert not Path("made").exists()


def test_a_tower_of_powers_overflows_at_once():
    assert value("9**9**9**9") == math.inf
