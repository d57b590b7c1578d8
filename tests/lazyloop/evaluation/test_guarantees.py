import numpy as np
import pytest

import lazyloop
from lazyloop_shared.system.grid import FREE
from tests.random_problems import random_problem
from tests.support import ROOT, slow

CERTIFIED = {"synthesis.method": "certified"}


def example(name, **changes):
    return lazyloop.build(ROOT / "examples" / f"{name}.toml", set=changes)


def failures(tables, starts=5_000, **conditions):
    """For each policy, the loops that fail or go over the table's bounds."""
    policies = lazyloop.evaluate(tables, starts=starts, corners=True, **conditions).summary()["policies"]
    return [found["starts"] - found["reached"] + (found["over_bound"] or 0) for found in policies.values()]


def test_the_certified_vehicle_keeps_as_many_cells_as_scots():
    tables = lazyloop.build("vehicle", set=CERTIFIED)
    assert (tables.stabilizable & (tables.problem.grid.kinds == FREE)).sum() >= 48_018
    assert tables.summary()["start_stabilizable"] and failures(tables) == [0] * 4


@pytest.mark.slow
def test_the_certified_converter_stays_and_lazy_switches_least():
    tables = lazyloop.build("dcdc", set=CERTIFIED)
    assert tables.stabilizable.sum() >= 590_000 and failures(tables, 2_000, duration=50) == [0] * 4
    changes = {run["policy"]: run["control_changes"] for run in lazyloop.simulate(tables).runs}
    assert changes["quiet"] == changes["lazy"] < changes["ordinary"] / 2


@pytest.mark.parametrize(
    "name", ["reactor", ROOT / "examples" / "pendulum-certified.toml"], ids=["reactor", "pendulum"]
)
@pytest.mark.slow
def test_certified_tables_never_fail_and_keep_their_bounds(name):
    tables = lazyloop.build(name, set=CERTIFIED)
    assert lazyloop.simulate(tables).succeeded and failures(tables, 20_000) == [0] * 4


@pytest.mark.parametrize("seed", [0, 1, 3, 5, *slow(6, 8, 10, 13)])
def test_so_do_those_of_random_plants_within_their_disturbance_and_delay(seed):
    tables = lazyloop.build(random_problem(seed, method="certified", goal="reach"))
    jitter = {"down": f"{tables.problem.max_delay}samples"}
    assert failures(tables, jitter=jitter, disturbance="extreme") == [0] * 4


@pytest.mark.parametrize("mode", ["extreme", *slow("random", "low", "high")])
def test_a_table_for_a_disturbance_holds_where_the_plain_one_fails(mode):
    assert failures(example("ferry"), disturbance=mode) == [0] * 4
    plain = lazyloop.evaluate(example("ferry", current=0), plant_set={"current": 0.25}, disturbance=mode)
    assert all(found["reached"] < 995 for found in plain.summary()["policies"].values())


@pytest.mark.parametrize("network", [{"delay": "down=4samples"}, {"jitter": "2samples", "duplicate": 0.3}])
def test_a_table_for_a_delay_holds_where_the_plain_one_fails(network):
    assert failures(example("lift"), **network) == [0] * 4
    plain = lazyloop.evaluate(example("lift", **{"network.max_delay": 0}), starts=5_000, **network)
    assert all(found["reached"] < 4_990 for found in plain.summary()["policies"].values())


def test_a_table_for_sensor_errors_holds_where_the_plain_one_fails():
    assert failures(example("docking"), 20_000, disturbance="extreme") == [0] * 4
    plain = lazyloop.evaluate(example("docking", blur=0), plant_set={"blur": 1}, disturbance="extreme")
    assert all(found["reached"] < 980 for found in plain.summary()["policies"].values())


@pytest.mark.slow
def test_the_thermostat_reaches_its_target_and_stays_for_100_000_samples():
    record = lazyloop.simulate(example("thermostat"), "quiet", duration=60 * 101_000, disturbance="extreme")
    (run,), room = record.runs, record.trajectories["quiet"][:, 0]
    assert run["outcome"] == "stayed" and 0 < run["settled_time"] < 60 * 1_000
    assert room[0] < 20 and len(room[1_000:]) > 100_000 and np.all((room[1_000:] >= 20) & (room[1_000:] <= 22))
    assert run["messages_per_second"] == pytest.approx(2 * run["control_changes"] / run["time"], rel=0.01)
