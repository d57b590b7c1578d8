"""A doubt about the model reaches the user wherever the tables do."""

import html
import json
import logging
from pathlib import Path

import pytest
import tomlkit

import lazyloop
from tests import support
from tests.shared.checks.plants import plant, turning

LAGGING = plant({"x": ("55 * (u - x)", -1, 1, 40, [-0.2, 0.2])}, [-0.5, 0, 0.5], 0.05, substeps=1)
ADVICE = "--set sampling.substeps="


@pytest.fixture
def coarse():
    Path("coarse.toml").write_text(tomlkit.dumps(LAGGING))
    return "coarse.toml"


@pytest.mark.parametrize(
    "command",
    [
        ["build"],
        ["check", "--no-build"],
        ["evaluate", "--starts=5"],
        ["run", "--policy=lazy"],
        ["compare", "--starts=5", "--policy=lazy"],
        ["sweep", "--values=0.5", "--starts=5"],
        ["fleet", "--plants=2", "--policy=lazy", "--realtime=10"],
    ],
    ids=lambda command: command[0],
)
def test_each_command_warns_once_and_says_so_in_its_json_and_its_page(coarse, command):
    lazyloop.build(coarse).save("coarse.llt")
    done = support.lazyloop(command[0], "coarse.llt", *command[1:], "--json", status=(0, 1))
    result = json.loads(done.stdout)
    (warning,) = result["warnings"]
    assert ADVICE in warning and done.stderr.count(warning) == 1
    if "report" in result:
        assert warning in html.unescape(Path(result["report"]).read_text())


def test_the_api_logs_a_warning_with_cached_tables_too(coarse, caplog):
    with caplog.at_level(logging.WARNING):
        first, _ = lazyloop.build(coarse), lazyloop.export(coarse, "csv")
    assert caplog.text.count(first.warnings[0]) == 2
    count = int(first.warnings[0].split(ADVICE)[1])
    assert lazyloop.build(coarse, set={"sampling.substeps": count}).summary()["warnings"] == []


def test_a_record_from_before_the_checks_gets_its_warnings(coarse):
    record = lazyloop.simulate(coarse, "lazy")
    warnings = record.summary.pop("warnings")
    record.save("old")
    assert warnings and lazyloop.load_record("old").warnings == warnings


def test_a_sweep_names_the_values_that_are_in_doubt(coarse):
    (warning,) = lazyloop.sweep(coarse, "sampling.substeps", [1, 50], "lazy", starts=5).warnings
    assert warning.startswith("At sampling.substeps = 1: ")


def test_a_changed_plant_is_checked_too():
    sound = lazyloop.load(LAGGING, set={"sampling.substeps": 10})
    changed = lazyloop.evaluate(sound, "lazy", starts=5, plant_set={"states.x.rate": "900 * (u - x)"})
    assert "--plant-set" in changed.warnings[0] and "stiff" in changed.warnings[0]


def test_nothing_is_called_certified_if_an_axis_is_not_periodic():
    problem = lazyloop.load(turning("u - sin(th)", 360), set={"synthesis.method": "certified"})
    record = lazyloop.simulate(problem, "lazy")
    evaluation = lazyloop.evaluate(problem, "lazy", starts=[[10, 0]])
    for summary in (lazyloop.build(problem).summary(), evaluation.summary(), record.summary):
        assert summary["method"] == "unproved" and "periodic" in summary["warnings"][0]
    page = lazyloop.report(record).read_text()
    assert "radians(th)" in page and "certified" not in page
