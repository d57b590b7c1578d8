import tomllib
from pathlib import Path

import pytest

import lazyloop
from tests.support import ROOT

SOURCES = [*lazyloop.presets(), *sorted(map(str, (ROOT / "examples").glob("*.toml")))]


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: Path(source).stem)
def test_a_saved_problem_is_the_same_problem(source):
    problem = lazyloop.load(source)
    problem.save("copy.toml")
    again = lazyloop.load("copy.toml")
    assert (again.document, again.fingerprint) == (problem.document, problem.fingerprint)


def test_names_and_units_stay_text():
    problem = lazyloop.load(
        {
            "name": 'a "b"\n[states.c] \\ # “d” \x1b',
            "avoid": [{"θ": [0.1, 0.2]}, "θ > 9.5"],
            "states": {"θ": {"unit": "'''", "rate": "u\n+ 1", "range": [0, 10], "cells": 20, "start": 1}},
            "inputs": {"u": {"values": [-2, 1e-30, 1e22]}},
            "goal": "stay",
            "sampling": {"period": 0.1},
        }
    )
    problem.save("odd.toml")
    assert tomllib.loads(Path("odd.toml").read_text(encoding="utf-8"))["name"] == problem.name
    assert lazyloop.load("odd.toml").document == problem.document


def test_only_a_file_that_is_as_it_was_saved_is_replaced():
    pendulum, path = lazyloop.load("pendulum"), Path("plant.toml")
    lazyloop.load("reactor").save(path)
    pendulum.save(path)
    assert lazyloop.load(path).name == "pendulum"
    for content in (path.read_bytes() + b"# my note\n", b"name = 'mine'\n", b"\xff\x00"):
        path.write_bytes(content)
        with pytest.raises(lazyloop.InputError, match="Choose another name"):
            pendulum.save(path)
        assert path.read_bytes() == content
    with pytest.raises(lazyloop.InputError, match="exists"):
        pendulum.save(".")
    assert list(Path().iterdir()) == [path]
