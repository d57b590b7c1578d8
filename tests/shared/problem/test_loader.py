from pathlib import Path

import pytest

import lazyloop
from lazyloop_shared.problem.text import MAX_FILE_BYTES
from tests.shared.problem.samples import CART

# What the file said, what it says now, the key or line that is blamed, and words of the suggestion.
MISTAKES = [
    ("cells = 16", "cels = 16", "states.x.cels", "Did you mean 'cells'"),
    ("[sampling]", "[samplng]", "samplng", "Did you mean 'sampling'"),
    ("period = 0.05", "period = 0.05\nradius = 3", "sampling.radius", "belongs in [events]"),
    ("period = 0.05", 'period = 0.05\ngoal = "stay"', "sampling.goal", "top of the file"),
    ("m = 1.5", 'm = 1.5\ngoal = "stay"', "let.goal", "top of the file"),
    ('cost = "1 + 0.05 * u**2"\n\n[let]', '[let]\ncost = "1 + u**2"', "let.cost", "top of the file"),
    ("[sampling]\nperiod = 0.05", "", "sampling", "Add [sampling]"),
    ("start = 0\n", "", "states.v.start", "Add it"),
    ("name =", 'goal = "Stay"\nname =', "goal", "Did you mean 'stay'"),
    ("name =", "version = 2\nname =", "version", "Upgrade"),
    ("- drag", "- darg", "states.v.rate", "Did you mean 'drag'"),
    ("m = 1.5", 'm = "2 * e"\ne = 0.8', "let.m", "further up"),
    ("m = 1.5", "m = 1.5\nx = 2", "let.x", "Rename"),
    ("m = 1.5", "m = 1.5\nm = 2", "line 7", "once"),
    ("m = 1.5", "m = 1,5", "line 6", "decimals with a point"),
    ("m = 1.5", 'm = "1,5"', "let.m", "decimals with a point"),
    ("m = 1.5", "m = .5", "line 6", "digit on both sides"),
    ("m = 1.5", "m = 2 * pi", "line 6", "in quotes"),
    ("m = 1.5", "m = nan", "let.m", "finite number"),
    ("[-2.5, 2.5]", "[-2,5, 2,5]", "line 12", "decimals with a point"),
    ("[-2.5, 2.5]", "[-2,5,2,5]", "states.x.range", "decimals with a point"),
    ("[-1.5, 0, 1.5]", "[0, 1,5]", "line 24", "decimals with a point"),
    ("[-2.5, 2.5]", "[2.5, -2.5]", "states.x.range", "Write [-2.5, 2.5]"),
    ("[-2.5, 2.5]", "(-2.5, 2.5)", "line 12", "[low, high]"),
    ("[-2.5, 2.5]", "[-pi, pi]", "line 12", "in quotes"),
    ("[-2.5, 2.5]", '[0, "v"]', "states.x.range", "constant"),
    ("cells = 16", "cells = 16.5", "states.x.cells", "integer"),
    ("cells = 16", "cells = 16\nperiodic = True", "line 14", "lower case"),
    ("[-0.7, 0.7]", "[-0.1, 0.1]", "states.x.target", "use more cells"),
    ("target = [-0.7, 0.7]", "", "states.*.target", "Add `target"),
    ("start = -1.5", "start = 2.5", "states.x.start", "widen the range"),
    ("1 + 0.05 * u**2", "u**2", "cost", "Add a constant"),
    ("1 + 0.05 * u**2", "x", "cost", "Add a constant"),
    ("sin(v)", "sqrt(v)", "states.v.rate", "guard the expression"),
    ("sin(v)", "v / u", "states.v.rate", "guard the expression"),
    ("sin(v)", "1 / x", "states.v.rate", "guard the expression"),
    ('rate = "v"', 'next = "v"', "states.v", "every state"),
    ("[-1.5, 0, 1.5]", "[-1.5, 1.5]\nstart = 1", "inputs.u.start", "nearest is 1.5"),
    ("[-1.5, 0, 1.5]", "[0, 1]\nlevels = 3", "inputs.u", "either"),
    ("period = 0.05", "period = 0", "sampling.period", "positive"),
    ("name =", "avoid = [{ xx = [0, 1] }]\nname =", "avoid.0.xx", "Did you mean 'x'"),
    ("name =", "avoid = [{ x = [-1, 1] }]\nname =", "avoid", "Move one"),
    ("cells = 16", "cells = 16_000_000", "states.*.cells", "Use fewer"),
]


def complaint(source, **keywords):
    with pytest.raises(lazyloop.InputError) as caught:
        lazyloop.load(source, **keywords)
    return str(caught.value)


@pytest.fixture
def cart():
    Path("p.toml").write_text(CART, encoding="utf-8")
    return Path("p.toml")


@pytest.mark.parametrize(("old", "new", "place", "advice"), MISTAKES)
def test_a_mistake_is_named_with_its_file_its_key_and_a_suggestion(cart, old, new, place, advice):
    cart.write_text(CART.replace(old, new), encoding="utf-8")
    message = complaint(cart)
    assert message.startswith("p.toml: ")
    assert place in message
    assert advice in message


@pytest.mark.parametrize(
    ("key", "value", "advice"),
    [
        ("drg", 1, "Did you mean 'drag'"),
        ("let.drg", 1, "Did you mean 'drag'"),
        ("x", 1, "Did you mean 'states.x.start'"),
        ("radius", 3, "Did you mean 'events.radius'"),
        ("states.xx.cells", 3, "Did you mean 'x'"),
        ("events.radios", 3, "Did you mean 'radius'"),
        ("cost.x", 3, "not a section"),
        ("m", "1,5", "decimals with a point"),
        ("m", 0, "states.v.rate"),
    ],
)
def test_a_wrong_setting_is_named_with_its_file(cart, key, value, advice):
    message = complaint(cart, set={key: value})
    assert message.startswith(f"p.toml with {key} set: ")
    assert advice in message


def test_a_setting_is_the_same_as_an_edit(cart):
    edited = lazyloop.loads(CART.replace("m = 1.5", "m = 3").replace("cells = 16", "cells = 20"))
    assert lazyloop.load(cart, set={"m": "3", "states.x.cells": "20"}).fingerprint == edited.fingerprint


def test_published_counts_are_dropped_with_the_problem_they_belong_to():
    assert lazyloop.load("pendulum", set={"m": 2}).spec.published
    assert not lazyloop.load("pendulum", set={"m": 3}).spec.published


def test_what_is_no_problem_file_is_refused(cart):
    assert "Did you mean 'p.toml'" in complaint("p.tml")
    assert "Did you mean 'pendulum'" in complaint("pendulm")
    assert "no such file" in complaint("~nobody-of-that-name/p.toml")
    assert "cannot read it" in complaint(".")
    cart.write_bytes(b"PK\x03\x04\0\0\xff\xfe")
    assert "neither a text file nor a table file" in complaint(cart)
    cart.write_bytes(b"#" * (MAX_FILE_BYTES + 1))
    assert "1 MiB at most" in complaint(cart)


def test_inputs_are_numbered_row_major_and_start_nearest_zero(cart):
    cart.write_text(CART + "[inputs.w]\nrange = [0.2, 0.8]\nlevels = 2\n", encoding="utf-8")
    problem = lazyloop.load(cart)
    assert problem.input_values == [(u, w) for u in (-1.5, 0, 1.5) for w in (0.2, 0.8)]
    assert problem.input_values[problem.start_input] == (0, 0.2)


def test_a_rate_may_be_undefined_inside_an_obstacle(cart):
    undefined = {"drag": "sqrt(2 - x)"}
    assert "nan" in complaint(cart, set=undefined)
    assert lazyloop.load(cart, set=undefined | {"avoid": [{"x": [2, 2.5]}]}).grid.obstacles
