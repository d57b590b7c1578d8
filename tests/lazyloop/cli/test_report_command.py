import json
from pathlib import Path

import pytest

import lazyloop
from tests import support
from tests.lazyloop.small_problems import room, write_toml


def test_a_real_time_run_writes_the_report_that_the_command_redraws(tmp_path):
    problem = write_toml(tmp_path / "room.toml", room())
    result = support.lazyloop_json("run", problem, "-p", "lazy", "--realtime", 20, "--out", "out")
    page = Path(result["report"])
    first = page.read_text(encoding="utf-8")
    assert page == Path("out/report.html") and "Round trips" in first
    page.unlink()
    drawn = support.lazyloop_json("report", "out", "--format", "svg")
    assert "out/round_trips.svg" in drawn["figures"]
    assert (
        page.read_text(encoding="utf-8").count("<img") == first.count("<img") == 7
    )  # six figures and the replay's stage


def test_a_failed_run_has_a_report_too(tmp_path):
    problem = write_toml(tmp_path / "room.toml", room())
    done = support.lazyloop("run", problem, "-p", "lazy", "--duration", 1, "--out", "out", status=1)
    assert done.stdout.endswith("Report: out/report.html\n")
    for text in (done.stdout, Path("out/report.html").read_text(encoding="utf-8")):
        assert "lazy ended after 1 s: time limit (" in text and "--duration SECONDS" in text


def test_a_start_that_is_not_stabilizable_is_explained_beside_the_json(tmp_path):
    problem = write_toml(tmp_path / "room.toml", room())
    done = support.lazyloop("run", problem, "-p", "lazy", "--set", "leak=5", "--out", "out", "--json", status=1)
    assert json.loads(done.stdout)["runs"][0]["outcome"] == "start_not_stabilizable"
    assert "out/room-stabilizable.png" in done.stderr and Path("out/room-stabilizable.png").exists()


@pytest.mark.slow
def test_figures_are_saved_in_each_format():
    lazyloop.simulate(room(), "lazy").save("record")
    support.lazyloop("report", "record/summary.json", "--format", "PNG", "--format", "pdf", "--out", "paper")
    for ending, magic in (("png", b"\x89PNG"), ("pdf", b"%PDF")):
        assert [path.read_bytes()[:4] for path in Path("paper").glob(f"*.{ending}")] == [magic] * 6
    assert Path("paper/report.html").exists() and not Path("record/report.html").exists()


def test_a_folder_that_is_no_record_is_refused():
    assert "Is it a run record?" in support.lazyloop("report", ".", status=2).stderr
