import itertools

import numpy as np
import pytest

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.simulation.network import Impairment, Network, copies, latency, make_network


def fates(link, seed=1, count=60_000):
    found = [1]
    for number in range(count):
        found.append(copies(link, seed, 0, number, found[-1] == 0))
    return np.array(found[1:])


@pytest.mark.parametrize(("burst", "mean_length"), [(1, 1 / 0.8), (5, 5)])
def test_losses_have_their_share_and_their_mean_burst_length(burst, mean_length):
    found = fates(Impairment(loss=0.2, burst=burst, duplicate=0.1))
    bursts = [len(list(run)) for lost, run in itertools.groupby(found == 0) if lost]
    assert (found == 0).mean() == pytest.approx(0.2, abs=0.012)
    assert np.mean(bursts) == pytest.approx(mean_length, rel=0.05)
    assert (found[found > 0] == 2).mean() == pytest.approx(0.1, abs=0.006)


def test_seeds_give_independent_fates():
    first, second = (fates(Impairment(loss=0.5), seed, 10_000) for seed in (1, 2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.04


def test_jitter_is_uniform_on_top_of_the_delay():
    found = [latency(Impairment(delay=2, jitter=1), 3, 0, number, 0) for number in range(10_000)]
    assert np.percentile(found, [0, 25, 75, 100]) == pytest.approx([2, 2.25, 2.75, 3], abs=0.02)


def test_settings_take_units_and_directions():
    network = make_network(0.01, {"delay": "up=40 ms, down=3samples", "loss": "downlink=10%", "jitter": 0.5})
    assert network == Network(Impairment(0.04, 0.5), Impairment(0.03, 0.5, 0.1))
    assert make_network(1, {"delay": "1e-3", "loss": {"up": 1}}).uplink == Impairment(0.001, loss=1)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"loss": "10"}, "loss: expected a share"),
        ({"loss": "0,1"}, "with a point"),
        ({"delay": "-1"}, "delay: expected a time"),
        ({"delay": "nan"}, "delay: expected a time"),
        ({"delay": "3 weeks"}, "delay: expected a time"),
        ({"jitter": "left=1"}, "up=VALUE,down=VALUE"),
        ({"loss": 0.9, "burst": 2}, "at least 9 long"),
    ],
)
def test_a_bad_setting_is_named(settings, said):
    with pytest.raises(InputError, match=said):
        make_network(0.01, settings)
