import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lazyloop
from lazyloop_shared.checks.integration import integration_fault
from lazyloop_shared.checks.straying import TOLERANCE
from lazyloop_shared.expressions.interpreter import Function
from lazyloop_shared.policies.ladder import radii_of
from tests.shared.checks.plants import MOTOR, STIRRED_TANK, lagging, plant, resonator
from tests.support import ROOT

UNIT = (-1, 1, 80, [-0.1, 0.1])
SOUND = {
    "resonator": resonator(10, 0.02, 30, 5),
    "fast but stable": lagging(180),
    "dry friction": plant({"x": ("v", *UNIT), "v": ("u - 0.3 * sign(v)", *UNIT)}, [-1, 0, 1], 0.05, 4),
    "tank that runs dry": plant({"h": ("u - 0.5 * sqrt(h)", 0, 1, 100, [0.7, 0.8])}, [0, 0.3, 0.6], 0.2, 3),
    "escape in finite time": plant({"x": ("x**3 + u", -5, 5, 100, [-0.3, 0.3])}, [-3, 0, 3], 0.1, 3),
    "pole at a face": plant(
        {"x": ("v", 0, 0.03, 80, [0.013, 0.017]), "v": ("9.8 - 2e-3 * u**2 / x**2", *UNIT)}, [0, 1, 2], 0.002, 4
    ),
    "nothing outside the target": plant({"x": ("u", 0, 1, 4, [0, 1])}, [0, 1], 0.1),
}
COARSE = {
    "stirred tank": STIRRED_TANK,
    "motor": MOTOR,
    "barely stable": lagging(275),
    "false damping in one sample": resonator(50, 0.1, 4, 5),
    "false damping over a long event": resonator(25, 0.02, 30, 1),
    "damped away by twice the substeps too": resonator(3000, 0.1, 4, 120),
}


def fault_of(source, **changes):
    problem = lazyloop.load(source, set=changes)
    return integration_fault(problem, problem.rule.radius)


def errors_against_scipy(problem, points=25):
    """In cells, up to the next event, from points whose true trajectory stays in the domain."""
    dynamics, grid, rng, errors = problem.dynamics, problem.grid, np.random.default_rng(0), []
    rates = Function([*dynamics.states, *dynamics.inputs], dynamics.laws)
    low, scale = np.array([(axis.low, axis.scale) for axis in grid.axes]).T
    for start in grid.points(rng.integers(grid.size, size=points), 0.4):
        held, state, steps = problem.input_values[rng.integers(len(problem.input_values))], start.tolist(), 0
        while steps < problem.rule.max_steps and (
            not steps or 2 * abs((np.array(state) - start) * scale).max() <= problem.rule.radius
        ):
            for _ in range(dynamics.substeps):
                state = problem.substep(*state, 0.0, *held)[:-1]
            steps += 1
        span, settings = (0, steps * problem.period), {"rtol": 1e-8, "atol": 1e-9}
        truth = solve_ivp(lambda _, x, u=held: rates(*x, *u), span, start, "LSODA", **settings).y[:, -1]
        if (abs((truth - low) * scale / grid.shape - 0.5) < 0.5).all():
            errors.append(np.nan_to_num(abs((np.array(state) - truth) * scale).max(), nan=np.inf))
    return np.array(errors)


@pytest.mark.parametrize("source", [*lazyloop.presets(), *sorted((ROOT / "examples").glob("*.toml"))], ids=str)
def test_what_ships_passes_at_any_radius(source):
    problem = lazyloop.load(source)
    assert not any(integration_fault(problem, radius) for radius in (problem.rule.radius, radii_of(problem)[-1]))


@pytest.mark.parametrize("name", SOUND)
def test_an_awkward_but_well_integrated_plant_passes(name):
    assert fault_of(SOUND[name]) is None


@pytest.mark.parametrize("name", COARSE)
def test_the_advised_count_passes_and_agrees_with_scipy(name):
    fault = fault_of(COARSE[name])
    assert f"sampling.substeps={fault.substeps}" in str(fault) and not re.search(r"\d{7}|inf|nan", str(fault))
    assert fault.stiff == ("stiff" in str(fault)) == (name == "motor")
    mended = lazyloop.load(COARSE[name], set={"sampling.substeps": fault.substeps})
    assert fault_of(mended) is None
    assert errors_against_scipy(mended, 6 if fault.substeps > 500 else 25).max() < TOLERANCE


def test_the_error_is_that_of_a_whole_event():
    assert fault_of(resonator(25, 0.02, 1, 1)) is None
    assert errors_against_scipy(lazyloop.load(COARSE["false damping over a long event"]), 60).max() > TOLERANCE


def test_stiffness_is_named_until_the_steps_are_stable():
    assert "time constant of 6.9e-07 s" in str(fault_of(MOTOR, **{"sampling.substeps": 40}))


def test_no_count_is_promised_for_a_plant_too_stiff_to_try():
    fault = fault_of(lagging(1e9))
    assert fault.stiff and fault.substeps is None and "replace the fast state" in fault.advice
