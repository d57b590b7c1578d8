import shutil
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

import lazyloop as api
from lazyloop_controller.storage import cache
from tests.support import free_port, lazyloop


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as running:
        yield running


@pytest.fixture
def plain(tmp_path, monkeypatch):
    """The table file of a plain build. Afterwards the cache holds kernels alone."""
    api.build("reactor").save("plain.llt")
    shutil.copytree(cache.directory() / "kernels", tmp_path / "cache" / "kernels")
    monkeypatch.setenv("LAZYLOOP_CACHE", str(tmp_path / "cache"))
    return Path("plain.llt").read_bytes()


def test_a_cluster_builds_the_same_tables(plain, cluster):
    lazyloop("build", "reactor", "--scheduler", cluster.scheduler_address, "-o", "cluster.llt")
    assert Path("cluster.llt").read_bytes() == plain
    assert cluster.scheduler.n_tasks > 10


def test_also_when_a_worker_is_killed_midway(plain, cluster):
    victims = [psutil.Process(cluster.workers[0].pid)]

    def progress(stage, fraction):
        if "hypergraph" in stage and fraction > 0.3 and victims:
            victims.pop().kill()

    api.build("reactor", scheduler=cluster.scheduler_address, progress=progress).save("cluster.llt")
    assert not victims and Path("cluster.llt").read_bytes() == plain


def test_a_missing_scheduler_is_named(plain):
    done = lazyloop("build", "reactor", "--scheduler", f"tcp://127.0.0.1:{free_port()}", status=3)
    assert "no Dask scheduler" in done.stderr
