"""No output replaces a file that is not an earlier output of its own kind."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.io import loadmat, savemat

import lazyloop
from lazyloop.cli.app import run_command
from lazyloop.records.fleet import fleet_files
from lazyloop.records.outputs import FIGURE, check_folder, output_folder, report_name
from lazyloop.records.record import RECORD_FILES, run_files
from lazyloop.sweeping.sweeps import sweep_files
from tests import support
from tests.lazyloop.small_problems import room, write_toml


def theirs(name):
    """A file as a user would have it under that name."""
    buffer, ending = io.BytesIO(), name.rpartition(".")[2]
    if ending in ("png", "svg", "pdf"):
        Figure(figsize=(9, 1)).savefig(buffer, format=ending, dpi=200)
    elif ending == "npy":
        np.save(buffer, np.ones(80, np.float32))
    elif ending == "mat":
        savemat(buffer, {"problem": {"gain": 2}})
    else:
        texts = {"json": b'{"version": 1, "runs": []}', "html": b"<p>Drawn by lazyloop, I think</p>"}
        buffer.write(texts.get(ending, b'policy,time,cost\n#include "lazyloop_device.h"\n\xff'))
    return buffer.getvalue()


@pytest.fixture
def command(capsys, monkeypatch):
    monkeypatch.setattr("lazyloop.cli.streams.make_forgiving", lambda: None)
    write_toml(Path("room.toml"), room())
    return lambda line: (run_command(line.split()), capsys.readouterr())


@pytest.fixture
def released():
    """What release 0.1.0 wrote, in a folder per command."""
    with zipfile.ZipFile(support.ROOT / "tests/data/outputs-0.1.0.zip") as archive:
        archive.extractall()


_PLANT = f"plant room.toml --broker mqtt://127.0.0.1:{support.free_port()} --timeout 1 --out out"
_WRITTEN = {
    "run room.toml --out out": ["summary.json", "messages.csv", "trajectory.csv", "values.npy", "report.html"],
    "compare room.toml --out out": ["compare.json", "compare.png", "compare.html"],
    "plant": ["answers.csv", "trajectory.csv", "report.html"],
    "fleet room.toml --out out": ["fleet.json", "load.csv", "report.html"],
    "sweep room.toml --out out": ["sweep.csv", "sweep.html", "sweep.png"],
    "report run --format svg --format pdf --out out": ["report.html", "states.svg", "overview.pdf"],
    "export room.toml -f c -o out": ["lazyloop_device.c", "lazyloop_table.h"],
    "export room.toml -f csv -o out/a.csv": ["a.csv"],
    "export room.toml -f mat -o out/a.mat": ["a.mat"],
    "build room.toml -o out/a.llt": ["a.llt"],
}


@pytest.mark.parametrize(("line", "name"), [(line, name) for line, names in _WRITTEN.items() for name in names])
def test_a_user_s_file_stops_a_command_before_its_work(command, released, line, name):
    os.mkdir("out")
    Path("out", name).write_bytes(content := theirs(name))
    status, printed = command(_PLANT if line == "plant" else line)
    assert status == 2 and printed.err.startswith(f"error: out/{name} exists"), printed.err
    assert os.listdir("out") == [name] and Path("out", name).read_bytes() == content


def test_so_it_does_the_functions_that_save():
    record, sweep = lazyloop.simulate(room(), "lazy"), lazyloop.sweep(room(), "loss", [0], "lazy", starts=2)
    saves = {
        "summary.json": record.save,
        "sweep.html": sweep.save,
        "report.html": lambda to: lazyloop.report(record, to),
    }
    for name, save in saves.items():
        os.mkdir(name)
        Path(name, name).write_bytes(theirs(name))
        with pytest.raises(lazyloop.InputError, match="left alone"):
            save(name)
        assert os.listdir(name) == [name]
    for _ in range(2):
        for save in saves.values():
            os.makedirs("shared", exist_ok=True)
            save("shared")


def test_the_folders_of_the_release_can_be_written_again(released):
    check_folder(Path("run"), run_files(Path("run"), True) | {f"messages.{e}": FIGURE for e in ("png", "svg", "pdf")})
    check_folder(Path("fleet"), fleet_files(Path("fleet")))
    check_folder(Path("sweep"), sweep_files("png"))
    assert FIGURE.describes(Path("room-stabilizable.png"))
    names = [report_name(Path(folder), command) for folder in ("run", "fleet") for command in ("run", "fleet")]
    assert names == ["report.html", "fleet-report.html", "run-report.html", "report.html"]
    for format, path in [("c", "room_c"), ("csv", "room.csv"), ("mat", "room.mat")] * 2:
        assert os.path.exists(path) and lazyloop.export(room(), format) == Path(path)


def test_a_file_that_a_user_put_among_ours_or_added_to_is_theirs(released):
    np.save("run/values.npy", np.ones(80))
    assert not RECORD_FILES["values.npy"].may_write(Path("run/values.npy"))
    savemat("room.mat", {"problem": loadmat("room.mat")["problem"], "notes": "mine"})
    with pytest.raises(lazyloop.InputError, match="left alone"):
        lazyloop.export(room(), "mat")


def test_a_run_and_a_fleet_keep_each_other_s_page(released):
    write_toml(Path("room.toml"), room())
    before = Path("run/report.html").read_bytes()
    options = ["--plants", 1, "-p", "lazy", "--realtime", 10, "--duration", 1, "--out", "run"]
    assert support.lazyloop_json("fleet", "room.toml", *options, status=(0, 1))["report"] == "run/fleet-report.html"
    assert Path("run/report.html").read_bytes() == before
    support.lazyloop("run", "room.toml", "-p", "lazy", "--no-report", "--out", "fleet")
    assert lazyloop.report("fleet", "fleet") == Path("fleet/run-report.html")
    assert "Load on the shared link" in Path("fleet/report.html").read_text()


def test_the_picture_of_check_goes_beside_a_user_s(command):
    Path("room-stabilizable.png").write_bytes(content := theirs("a.svg"))
    for _ in range(2):
        _, printed = command("check room.toml --set leak=0.5 --json")
        assert json.loads(printed.out)["diagnosis"]["picture"] == "room-stabilizable-2.png"
    assert Path("room-stabilizable.png").read_bytes() == content


def test_results_go_elsewhere_if_a_user_s_file_appears_during_the_work(caplog):
    Path("trajectory.csv").write_text("mine")
    assert output_folder(Path(), "room", RECORD_FILES).parent == Path("runs") and "trajectory.csv" in caplog.text
