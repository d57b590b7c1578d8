"""The presets against figures from two independent solvers, and against SCOTS."""

import pytest

import lazyloop

POLICIES = ("ordinary", "heuristic", "lazy")
REFERENCE = {  # stabilizable cells, start values, mean changes, mean uplink messages
    "pendulum": (11_760, (42.582, None, 12.563), (12.5, 9.2, 3.8), (18.1, None, 17.7)),
    "reactor": (4_096, (3.3450, None, 2.2015), (3.2, 2.4, 1.85), (47, None, 31)),
    "vehicle": (53_317, (128.4, None, 250.02), (101, None, 52), (129, None, 134)),
}


def means(name, **conditions):
    return lazyloop.evaluate(name, starts=10_000, **conditions).summary()["policies"]


@pytest.mark.parametrize("name", REFERENCE)
def test_cells_values_and_means(name):
    cells, *expected = REFERENCE[name]
    built, evaluated = lazyloop.build(name).summary(), means(name)
    assert built["stabilizable"] == pytest.approx(cells, rel=0.01)
    for policy, value, changes, uplink in zip(POLICIES, *expected, strict=True):
        assert value is None or built["start_value"][policy] == pytest.approx(value, rel=0.01)
        assert changes is None or evaluated[policy]["mean_changes"] == pytest.approx(changes, rel=0.1)
        assert uplink is None or evaluated[policy]["mean_uplink"] == pytest.approx(uplink, rel=0.1)
        assert evaluated[policy]["reached"] >= 9_990


@pytest.mark.parametrize("name", ["pendulum", "reactor"])
def test_quiet_sends_little_more_than_a_pair_per_change_and_fewer_bytes_than_lazy(name):
    lazy, quiet = (means(name)[policy] for policy in ("lazy", "quiet"))
    # Beside the changes, there are the arrival and a first exchange that may change nothing.
    assert quiet["mean_messages"] < 2 * lazy["mean_changes"] + 3
    assert quiet["mean_messages"] < lazy["mean_messages"] / 2 and quiet["mean_bytes"] < lazy["mean_bytes"]


def test_the_pendulum_needs_twelve_changes_in_the_worst_case():
    assert lazyloop.build("pendulum", set={"synthesis.weight": 1}).summary()["worst_changes"]["lazy"] == 12


@pytest.mark.parametrize(("conditions", "share"), [({"delay": "down=4samples"}, 0.975), ({"loss": "down=10%"}, 0.98)])
def test_what_a_bad_downlink_costs_the_lazy_pendulum(conditions, share):
    assert means("pendulum", **conditions)["lazy"]["reached"] / 10_000 == pytest.approx(share, abs=0.01)
