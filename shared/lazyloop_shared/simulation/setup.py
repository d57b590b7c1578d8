"""From a problem, a policy and a scenario to a device's constants."""

import math

from lazyloop_shared.basics.arrays import plain_array
from lazyloop_shared.policies.memory import NEVER, TICKS, Limits, Setup
from lazyloop_shared.policies.policy import Policy
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.simulation.network import ticks
from lazyloop_shared.simulation.scenario import Scenario

MOST_BACKOFFS = 32
_SHORTEST_DEFAULT_RETRY = TICKS // 16
_RETRY_MARGIN = 1.25  # of the round trip
_COST_MARGIN = 2  # a loop on a bad link may cost more than the table's worst case, and still arrive


def make_setup(problem: Problem, policy: Policy, scenario: Scenario, gives_up: bool = True) -> Setup:
    """Without `gives_up`, the device waits for its controller until something else ends the loop."""
    grid, inputs = problem.grid, len(problem.input_values)
    return Setup(
        problem.rule,
        _limits(problem, policy, scenario, MOST_BACKOFFS if gives_up else NEVER),
        len(grid.axes),
        plain_array(grid.shape),
        grid.size,
        inputs,
        problem.start_input,
        problem.fallback_input,
        *policy.needs(scenario.ahead, scenario.max_payload),
    )


def _limits(problem: Problem, policy: Policy, scenario: Scenario, backoffs: int) -> Limits:
    samples = scenario.sample_limit(problem)
    if scenario.duration is not None or problem.spec.goal == "stay":
        return Limits(samples, False, NEVER, math.inf, NEVER, backoffs)
    # On its way to the goal, a loop that keeps to its table never has two events in one cell under one input.
    pairs, usual = problem.grid.size * len(problem.input_values), max(10_000, 10 * sum(problem.grid.shape))
    cost = _COST_MARGIN * scenario.worst_costs.get(policy.recipe.name, math.inf)
    return Limits(samples, problem.rule.stays, usual, cost, max(usual, pairs + samples * problem.rule.stays), backoffs)


def timing(problem: Problem, scenario: Scenario, measured: float = 0.0) -> tuple[int, int]:
    """In ticks, the wait before a repeat and the round trip. `measured` is what a real link adds, in seconds."""
    round_trip = ticks(scenario.network.round_trip + measured, problem.period)
    if scenario.retry is not None:
        return ticks(scenario.retry, problem.period), round_trip
    return max(_SHORTEST_DEFAULT_RETRY, int(_RETRY_MARGIN * round_trip)), round_trip
