import itertools

import pytest

import lazyloop
from lazyloop_shared.expressions.parser import parse
from lazyloop_shared.expressions.spelling import exact_spelling, is_ambiguous, plain_spelling
from lazyloop_shared.expressions.tree import variable


def plant(rate, **constants):
    state = {"rate": rate, "range": [0, 10], "cells": 50, "target": [4, 5], "start": 8}
    inputs = {"u": {"values": [-1, 0, 1]}}
    return lazyloop.load({"let": constants, "states": {"x": state}, "inputs": inputs, "sampling": {"period": 0.1}})


# Each fingerprint is the one that the first release gave.
KEPT = [
    ("u + 0.5 * e", {"e": 0.1}, "1f682a2dce452c2f176e631e639c47d9"),
    ("u + 0.5 * math.e", {}, "0a0dafa01a30666147c54922e2c34135"),
    ("u + np.pi", {"pi": "math.pi"}, "cc15b69830618071ffdc20a3f3917e65"),
    ("u + north", {"n": 0, "th": 1, "north": 2}, "93d15790141c38bc794e9d47a4c0bb44"),
    ("torque if x > 1 and not u else floor(x) % 2", {"t": 1, "torque": 2}, "be39cc6f81e6264bef5b66ab07697bac"),
    ("-Inf", {"Inf": "u"}, "781a05eb7d5c0303da755ad79e4fe821"),
]


@pytest.mark.parametrize(("rate", "constants", "released"), KEPT)
def test_a_problem_with_one_reading_keeps_its_fingerprint(rate, constants, released):
    assert plant(rate, **constants).fingerprint == released


@pytest.mark.parametrize(
    ("rates", "constants"),
    [
        (["u + e * e", "u + math.e * e", "u + e * np.e", "u + numpy.e * math.e"], {"e": 0.1}),
        (["u * π", "u * np.π"], {"π": 3}),
        (["north", "n or th"], {"n": 0, "th": 1, "north": 2}),
        (["notu", "not u"], {"notu": 2}),
        (["aorb or c", "a or borc", "a or b or c"], {"a": 0, "b": 1, "c": 2, "aorb": 3, "borc": 4}),
        (["floor(x)", "flo or (x)"], {"flo": 2}),
        (["inf", "Inf", "infinity"], {"inf": 1, "Inf": 2, "infinity": 3}),
        (["nan", "-nan", "NaN"], {"nan": "u", "NaN": 1}),
    ],
)
def test_plants_that_differ_have_different_fingerprints(rates, constants):
    assert len({plant(rate, **constants).fingerprint for rate in rates}) == len(rates)


def test_an_ambiguous_problem_may_still_be_spelt_in_any_way():
    assert plant("u+math.e*sin(x)^2", e=1).fingerprint == plant("u + np.e × np.sin(x)²", e=1).fingerprint


def test_no_two_short_expressions_are_confused():
    scope = {name: variable(name) for name in ("a", "e", "aore", "nota", "eanda", "inf", "Inf", "nan")}
    words = [*scope, "math.e", "1e999", "or", "and", "not", "-"]
    meanings = {}
    for text in (" ".join(chosen) for n in (1, 2, 3, 4) for chosen in itertools.product(words, repeat=n)):
        if not any(a not in words[-4:] and b not in words[-4:] for a, b in itertools.pairwise(text.split())):
            text = text.replace("- ", "-")
            try:
                tree = parse(text, scope)
            except lazyloop.InputError:
                continue
            spelling = repr((exact_spelling if is_ambiguous(text, scope) else plain_spelling)(text))
            assert meanings.setdefault(spelling, tree) is tree, text
    assert len(meanings) > 1000
