import pytest

import lazyloop
from lazyloop_shared.checks.periodicity import claimed_method, periodicity_warnings
from tests.shared.checks.plants import turning
from tests.support import ROOT


def stepping(th, w="w + 0.1 * u"):
    document = turning(w, "2 * pi", law="next")
    document["states"]["th"]["next"] = th
    return document


@pytest.mark.parametrize(
    "source",
    [
        ROOT / "examples" / "antenna.toml",
        turning("u - sin(radians(th))", 360, cost="2 - cos(th * pi / 180)"),
        turning("u - sin(th)", 6.28319),
        turning("u - sin(2 * th)", "pi"),
        turning("u - sign(sin(th))", "4 * pi"),
        turning("u - (th % 10 > 7)", 10),
        turning("u", 7, cost="sin(th)**2 + cos(th)**2"),
        stepping("th + 0.1 * w"),
        stepping("(th + 0.1 * w) % (2 * pi)"),
        stepping("atan2(sin(th + w), cos(th + w))", "w + 0.1 * sin(th)"),
    ],
)
def test_equations_that_repeat_pass(source):
    problem = lazyloop.load(source, set={"synthesis.method": "certified"})
    assert (periodicity_warnings(problem), claimed_method(problem)) == ((), "certified")


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (turning("u - sin(th)", 360), ["the rate of w differs between th and th + 360", "radians(th)"]),
        (turning("u - sin(th)", 6.2), ['["-pi", "pi"]']),
        (turning("u - sin(th / 2)", "2 * pi"), ["th % 6.283185307"]),
        (turning("u - 1e-3 * th", 5), ["the rate of w"]),
        (turning("u - (u == 3) * (w > 1.5) * th", 5), ["the rate of w"]),
        (turning("u - sqrt(th)", 5), ["the rate of w"]),
        (turning("u", 5, cost="1 + 1e-4 * th**2"), ["the cost differs"]),
        (stepping("0.9 * th + w"), ["the next value of th"]),
        (stepping("th + w", "w + 1e-6 * th"), ["the next value of w"]),
    ],
)
def test_those_that_do_not_are_named_and_prove_nothing(document, words):
    problem = lazyloop.load(document, set={"synthesis.method": "certified"})
    (warning,) = periodicity_warnings(problem)
    assert all(word in warning for word in ["periodic", *words])
    assert claimed_method(problem) == "unproved"
