"""The keyword arguments that `run`, `simulate` and `evaluate` share."""

from collections.abc import Mapping
from typing import TypedDict

from shared.errors import suggestion
from shared.network import Setting, make_network
from shared.problem.model import Problem
from shared.scenario import Scenario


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
    get = conditions.get
    impairments = {
        "delay": get("delay"),
        "jitter": get("jitter"),
        "loss": get("loss"),
        "burst": get("burst"),
        "duplicate": get("duplicate"),
    }
    scenario = Scenario(
        make_network(problem.period, impairments),
        get("seed", 0),
        get("disturbance", "random"),
        get("duration"),
        dict(get("plant_set", {})),
        get("max_payload"),
    )
    scenario.sample_limit(problem)
    scenario.simulated(problem)
    return scenario
