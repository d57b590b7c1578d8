import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import lazyloop
from lazyloop_controller.building.build import build_tables
from lazyloop_controller.storage import cache
from tests.random_problems import random_problem
from tests.support import LAZYLOOP, lazyloop_json


@pytest.fixture
def shelves(tmp_path, monkeypatch):
    """An empty cache, but for the compiled kernels."""
    problem = lazyloop.load(random_problem(0))
    build_tables(problem)
    shutil.copytree(cache.directory() / "kernels", tmp_path / "cache" / "kernels")
    monkeypatch.setenv("LAZYLOOP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def stages_of_build(**changes):
    stages = []
    tables = lazyloop.build(random_problem(0), set=changes, progress=lambda stage, _: stages.append(stage.split()[-1]))
    return set(stages), tables


def test_a_second_build_does_nothing_and_another_weight_only_solves(shelves):
    assert stages_of_build()[0] == {"hypergraph", "tables"}
    assert stages_of_build()[0] == stages_of_build(**{"states.x0.start": 0.5})[0] == set()
    assert stages_of_build(**{"synthesis.weight": 0.123})[0] == {"tables"}
    assert stages_of_build(**{"events.radius": 4})[0] == {"hypergraph", "tables"}


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-40] + b"x" + b[-39:]])
def test_a_damaged_entry_is_rebuilt(shelves, damage):
    _, whole = stages_of_build()
    for path in [*shelves.glob("tables/*"), *shelves.glob("graphs/*")]:
        path.write_bytes(damage(path.read_bytes()))
    stages, rebuilt = stages_of_build()
    assert stages == {"hypergraph", "tables"} and stages_of_build()[0] == set()
    np.testing.assert_array_equal(rebuilt.table("lazy").inputs, whole.table("lazy").inputs)


def test_a_cache_that_cannot_be_written_only_warns(tmp_path, monkeypatch, caplog):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LAZYLOOP_CACHE", str(tmp_path / "file" / "cache"))
    assert stages_of_build()[1].stabilizable.any()
    assert caplog.text.count("nothing is cached") == 1


@pytest.mark.slow
def test_concurrent_builds_mend_and_share_one_cache(shelves):
    expected = lazyloop_json("build", "reactor", "--set", "g=9.8")
    newest_kernel = max(shelves.glob("kernels/*"), key=os.path.getmtime)
    for path in [newest_kernel, *shelves.glob("tables/*"), *shelves.glob("graphs/*")]:
        path.write_bytes(path.read_bytes()[:100])
    builds = [subprocess.Popen([*LAZYLOOP, "build", "reactor", "--set", "g=9.8", "-o", f"{n}.llt"]) for n in range(3)]
    assert [build.wait(120) for build in builds] == [0, 0, 0]
    assert Path("0.llt").read_bytes() == Path("1.llt").read_bytes() == Path("2.llt").read_bytes()
    assert lazyloop_json("build", "0.llt") == expected
    assert not list(shelves.rglob("*.part"))


def test_the_least_recently_used_entries_make_room(tmp_path, monkeypatch):
    monkeypatch.setenv("LAZYLOOP_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_BYTES", 2500)
    for age, key in enumerate("ab"):
        cache.store("shelf", key, {}, {"bytes": np.zeros(1000, np.uint8)})
        os.utime(tmp_path / "shelf" / f"{key}.cached", (age, age))
    cache.fetch("shelf", "a")
    cache.store("shelf", "c", {}, {"bytes": np.zeros(1000, np.uint8)})
    assert [cache.fetch("shelf", key) is not None for key in "abc"] == [True, False, True]
