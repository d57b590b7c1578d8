import json
import sys
from pathlib import Path

import pytest

import lazyloop
from lazyloop.cli import authoring
from lazyloop.cli.app import run_command
from lazyloop.cli.options import assignments, read_start
from tests import support

EVERY_SAMPLE = ["--set", "events.radius=0"]


@pytest.fixture
def command(capsys):
    def run(*arguments, status=0):
        ended = run_command(arguments)
        printed = capsys.readouterr()
        assert ended == status, printed
        return printed

    return run


@pytest.fixture
def cart(command):
    command("new", "cart")
    return "cart.toml"


def test_a_new_problem_works_and_lazy_saves(cart):
    policies = lazyloop.evaluate(cart, starts=500).summary()["policies"]
    assert [policy["reached"] for policy in policies.values()] == [500] * 4
    assert policies["lazy"]["mean_changes"] < policies["ordinary"]["mean_changes"] / 2


def test_the_lines_that_the_template_offers_work_too(cart):
    text = Path(cart).read_text().replace("# avoid =", "avoid =").replace("# periodic =", "periodic =")
    assert lazyloop.build(lazyloop.loads(text)).summary()["start_stabilizable"]


@pytest.mark.parametrize("name", ["<script>", "=1+1", 'a"b\\c', "../up", "Rührkessel 😀", "{name}", "...", "pendulum"])
def test_any_name_stays_text_and_the_file_stays_here(command, name):
    command("new", name)
    (path,) = Path().iterdir()
    assert lazyloop.load(path).name == name


def test_new_takes_a_path(command):
    assert "lazyloop check 'my plants/tank.toml'" in command("new", "my plants/tank.toml").out
    assert lazyloop.load("my plants/tank.toml").name == "tank"


@pytest.mark.parametrize("name", ["", " ", "a\nb", "x" * 201])
def test_new_refuses_what_cannot_be_a_name(command, name):
    assert "NAME must be" in command("new", name, status=2).err
    assert not list(Path().iterdir())


def test_a_file_name_keeps_to_the_letters_that_the_file_system_has(command, monkeypatch):
    monkeypatch.setattr(sys, "getfilesystemencoding", lambda: "ascii")
    command("new", "Kühler")
    assert lazyloop.load("K-hler.toml").name == "Kühler"


def test_new_never_overwrites(command):
    Path("tank.toml").write_text("mine")
    assert "exists already" in command("new", "tank", status=2).err
    assert Path("tank.toml").read_text() == "mine"


def test_check_estimates_and_then_builds(command, cart):
    result, built = json.loads(command("check", cart, "--json").out), lazyloop.build(cart).summary()
    assert (result["start_stabilizable"], result["diagnosis"]) == (True, None)
    assert result["stabilizable"] == built["stabilizable"]
    assert result["estimate"]["transitions"] == pytest.approx(built["transitions"], rel=0.1)
    assert result["states"][0] == {"name": "position", "cells": 64, "cell_width": 0.0625, "target_cells": 6}


def test_check_leaves_out_a_long_or_unwanted_build(command, cart, monkeypatch):
    assert "Not built" in command("check", cart, *EVERY_SAMPLE, "--no-build").out
    monkeypatch.setattr(authoring, "LONG_BUILD_SECONDS", 0)
    assert json.loads(command("check", cart, "--json").out)["start_stabilizable"] is None
    assert "The start is stabilizable" in command("check", cart, "--build").out


def test_check_takes_a_table_file_and_another_start(command, cart):
    command("build", cart, "-o", "cart.llt")
    assert "The start is stabilizable" in command("check", "cart.llt", "--start", "-1,0").out
    assert "leave the domain along position" in command("check", "cart.llt", "--start", "1.6,1.6", status=1).out


def test_check_refuses_what_cannot_fit_in_memory(command, cart):
    sizes = ["--set=states.position.cells=3000", "--set=states.velocity.cells=3000", "--set=inputs.force.levels=4095"]
    assert "cart.toml: this build needs" in command("check", cart, *sizes, status=2).err


def test_a_lost_start_is_explained_by_check_and_build(command, cart):
    diagnosis = json.loads(command("check", cart, *EVERY_SAMPLE, "--json", status=1).out)["diagnosis"]
    assert diagnosis["findings"][0]["cause"] == "events_too_close"
    assert Path(diagnosis["picture"]).read_bytes().startswith(b"\x89PNG")
    built = command("build", cart, *EVERY_SAMPLE, "--json")
    assert json.loads(built.out)["start_stabilizable"] is False
    assert "Events are too close together" in built.err


def test_the_words_survive_a_folder_that_cannot_be_written(cart, capsys, caplog):
    authoring.explain(lazyloop.build(cart, set={"events.radius": 0}), None, Path(cart))
    assert "Events are too close together" in capsys.readouterr().err
    assert "cannot write" in caplog.text


def test_the_commands_start_without_heavy_imports():
    code = "import sys, lazyloop.cli.app; print(*sys.modules)"
    with support.Process([sys.executable, "-P", "-c", code]) as process:
        assert process.wait() == 0
    assert not {"numba", "numpy", "matplotlib", "pydantic"} & set(process.stdout.split())


@pytest.mark.parametrize(
    "text",
    ["-1,0.5", " −1, .5 ", "-1;0.5", "-1 0.5", "(-1, 0.5)", "[cos(pi), 1/2]", "(min(-1, 0), (0.5))", "(-1),(0.5)"],
)
def test_a_start_as_people_type_it(text):
    assert read_start(text, lazyloop.load(authoring.TEMPLATE)) == (-1, 0.5)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--start", "-1,5,0"], "decimals with a point"),
        (["--start", "-1,5;0"], "decimals with a point"),
        (["--start", "1"], "needs 2 value(s) (position, velocity)"),
        (["--start", "9,0"], "outside the domain"),
        (["--start", "0/0,0"], "outside the domain"),
        (["--start", ""], "empty"),
        (["--set", "mass"], "expected NAME=VALUE"),
        (["--set", "mas=2"], "Did you mean 'mass'"),
        (["--set", "mass=1,5"], "decimals with a point"),
        (["--set", "states.position.range=[1"], "--set states.position.range"),
    ],
)
def test_a_mistyped_option_is_explained(command, cart, arguments, complaint):
    assert complaint in command("check", cart, *arguments, status=2).err


def test_settings_as_people_type_them():
    typed = assignments(["a = −2", "b=[−1, 'pi']", 'c="x == 1"', "d=2^3"], "--set")
    assert typed == {"a": "−2", "b": [-1, "pi"], "c": "x == 1", "d": "2^3"}
