"""Changes are made before a file is judged."""

import copy
from pathlib import Path

import pytest
import tomlkit

import lazyloop
from tests import support
from tests.shared.checks.plants import plant

TOO_COARSE = plant({"x": ("u", 0, 1, 4, [0.3, 0.4])}, [-1, 0, 1], 0.01, let={"gain": 1})
SOUND = lazyloop.load(TOO_COARSE, set={"states.x.cells": 40}).document


@pytest.fixture
def broken():
    Path("broken.toml").write_text(tomlkit.dumps(TOO_COARSE))
    return "broken.toml"


def test_a_change_repairs_a_file_as_an_edit_would(broken):
    support.lazyloop("check", broken, status=2)
    checked = support.lazyloop_json("check", broken, "--no-build", "--set", "states.x.cells=40")
    assert checked["fingerprint"] == lazyloop.load(SOUND).fingerprint


@pytest.mark.parametrize(
    ("damage", "repair"),
    [
        ({"let": {"gain": "1 +"}}, {"gain": 1}),
        ({"sampling": {"substeps": 5}}, {"sampling.period": 0.01}),
        ({"synthesis": {"method": "certifed"}}, {"synthesis.method": "sampled"}),
        ({"cost": "-1", "published": {"source": "us", "changes": {}}}, {"cost": 1}),
    ],
)
def test_any_kind_of_mistake_can_be_repaired_and_the_source_stays_as_it_was(damage, repair):
    document = SOUND | damage
    before = copy.deepcopy(document)
    assert lazyloop.load(document, set=repair).fingerprint == lazyloop.load(SOUND).fingerprint
    assert document == before


@pytest.mark.parametrize("damage", [{"states": 3}, {"states": {"x": []}}, {"let": "gain"}])
def test_a_change_to_a_malformed_file_is_refused_in_words(damage):
    with pytest.raises(lazyloop.InputError):
        lazyloop.load(SOUND | damage, set={"states.x.cells": 40, "gain": 2})


@pytest.mark.parametrize("vary", ["grid", "states.x.cells"])
def test_the_values_of_a_sweep_repair_a_file(broken, vary):
    rows = lazyloop.sweep(broken, vary, "40,80", "lazy", starts=5).rows
    assert [(row["cells"], row["reached"]) for row in rows] == [(40, 5), (80, 5)]


def test_a_sweep_of_something_else_names_the_file_s_own_fault(broken):
    with pytest.raises(lazyloop.InputError, match="holds no whole cell"):
        lazyloop.sweep(broken, "loss", "0,0.1")
    assert lazyloop.sweep(broken, "loss", "0", "lazy", set={"states.x.cells": 40}, starts=5).rows[0]["reached"] == 5
