import csv
import json
import random
from pathlib import Path

import numpy as np
import pytest

import lazyloop
from lazyloop.records import summaries
from lazyloop.records.outputs import check_folder, output_folder
from tests.lazyloop.small_problems import room

FILES = ["answers.csv", "messages.csv", "summary.json", "trajectory.csv", "values.npy"]


@pytest.fixture(scope="module")
def record():
    return lazyloop.simulate(room("=1+1"), ["lazy", "quiet"], loss=0.1)


@pytest.fixture
def folder(record, tmp_path):
    record.save(tmp_path / "record")
    return tmp_path / "record"


def test_a_saved_record_loads_as_it_was(record, folder):
    loaded = lazyloop.load_record(folder)
    assert sorted(path.name for path in folder.iterdir()) == FILES
    assert (loaded.summary, loaded.messages) == (record.summary, record.messages)
    assert loaded.problem.fingerprint == record.problem.fingerprint
    for policy, trajectory in record.trajectories.items():
        assert np.array_equal(loaded.trajectories[policy], trajectory)
    assert np.allclose(loaded.values, record.values, rtol=1e-6)


def test_no_cell_of_the_csv_files_is_a_formula(record, tmp_path):
    entries = [entry._replace(topic="=1+1") for entry in record.messages["lazy"]]
    lazyloop.Record(record.problem, record.summary, record.trajectories, {"lazy": entries}, None).save(tmp_path)
    with open("messages.csv", newline="") as file:
        assert {row["topic"] for row in csv.DictReader(file)} == {"'=1+1"}
    assert Path("trajectory.csv").read_text().startswith("policy,step,time,T,heat,cost,event\n")


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", ["missing", "empty", "halved", "noise"])
def test_a_damaged_file_is_refused(folder, name, damage):
    content = (folder / name).read_bytes()
    (folder / name).unlink()
    if damage != "missing":
        kept = {"empty": b"", "halved": content[: len(content) // 2], "noise": random.Random(0).randbytes(999)}
        (folder / name).write_bytes(kept[damage])
    with pytest.raises(lazyloop.InputError, match=str(folder)):
        lazyloop.load_record(folder)


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value[:1]) if isinstance(value, list) else ()
    for key, item in items:
        yield (*path, key)
        if key != "document":
            yield from places(item, (*path, key))


def test_a_summary_with_any_one_entry_spoilt_is_refused_or_harmless(record, folder):
    refused = 0
    for *parents, key in places(record.summary):
        for spoilt in (KeyError, "text", None):
            summary = place = json.loads(json.dumps(record.summary))
            for parent in parents:
                place = place[parent]
            if spoilt is KeyError:
                del place[key]
            else:
                place[key] = spoilt
            (folder / "summary.json").write_text(json.dumps(summary))
            try:
                loaded = lazyloop.load_record(folder).summary
            except lazyloop.InputError:
                refused += 1
            else:
                assert summaries.title(loaded) and summaries.run_rows(loaded) and summaries.run_notes(loaded)
    assert refused > 150


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"version": 1', '"version": 2', "format version 2"),
        ('"policy": "lazy"', '"policy": "quiet"', "stands twice"),
        ('"step": 0', '"step": 99999', "do not fit"),
        ('"qos": 0', '"qos": "none"', "summary.json is damaged: qos"),
    ],
)
def test_the_complaint_says_what_is_wrong(folder, old, new, complaint):
    path = folder / "summary.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(lazyloop.InputError, match=complaint):
        lazyloop.load_record(folder)


def test_each_run_gets_a_folder_of_its_own_inside_runs():
    first, second = (output_folder(None, "../<script>", {}) for _ in range(2))
    assert first != second and first.parent == second.parent == Path("runs") and first.name.startswith("script-")


def test_a_file_cannot_be_the_folder():
    Path("taken").touch()
    with pytest.raises(lazyloop.InputError, match="cannot write in"):
        check_folder(Path("taken/below"), {})
