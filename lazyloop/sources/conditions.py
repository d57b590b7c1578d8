"""The keyword arguments that `run`, `simulate` and `evaluate` share."""

from collections.abc import Mapping
from typing import TypedDict

from lazyloop_shared.basics.errors import suggestion
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.simulation.network import Setting, make_network
from lazyloop_shared.simulation.scenario import Scenario


class Conditions(TypedDict, total=False):
    """Each is as the command's option of the same name."""

    delay: Setting | None
    jitter: Setting | None
    loss: Setting | None
    burst: Setting | None
    duplicate: Setting | None
    seed: int
    disturbance: str
    duration: float | None
    plant_set: Mapping[str, object]
    max_payload: int | None


def make_scenario(problem: Problem, conditions: Conditions) -> Scenario:
    """Checked against the problem, so that a mistake shows before any table is built."""
    for name in conditions.keys() - Conditions.__annotations__.keys():
        raise TypeError(f"unexpected argument {name!r}. {suggestion(name, Conditions.__annotations__)}")
    impairments = {
        "delay": conditions.get("delay"),
        "jitter": conditions.get("jitter"),
        "loss": conditions.get("loss"),
        "burst": conditions.get("burst"),
        "duplicate": conditions.get("duplicate"),
    }
    scenario = Scenario(
        make_network(problem.period, impairments),
        conditions.get("seed", 0),
        conditions.get("disturbance", "random"),
        conditions.get("duration"),
        dict(conditions.get("plant_set", {})),
        conditions.get("max_payload"),
    )
    scenario.sample_limit(problem)
    scenario.simulated(problem)
    return scenario
