import control
import numpy as np
import pytest

import lazyloop
from tests.lazyloop.models.specs import assert_follows, plane

A, B = np.array([[0, 1], [-2, -0.3]]), np.array([[0], [1.5]])
LINEAR = control.ss(A, B, np.eye(2), 0)


def spring(t, x, u, params):
    return np.array([x[1], (u[0] - params["k"] * x[0] ** 3 - params.get("c", 0.1) * x[1]) / params["m"]])


def nonlinear(**more):
    return control.nlsys(spring, None, **{"states": ["p", "v"], "inputs": 1, "params": {"k": 3, "m": 2.0}, **more})


def test_a_state_space_gives_its_matrices():
    assert_follows(lazyloop.load(plane(), dynamics=LINEAR), lambda p, v, force: A @ [p, v] + B @ [force])


@pytest.mark.parametrize("numerator", [[3], [2, 3], [0.5, 2, 3]])
@pytest.mark.parametrize("dt", [0, 0.05])
def test_the_first_state_of_a_transfer_function_is_its_output(numerator, dt):
    system = control.tf(numerator, [2, 0.6, 4])
    system = control.c2d(system, dt) if dt else system
    plant, outputs = lazyloop.Plant(lazyloop.load(plane(), dynamics=system), [0, 0]), []
    for _ in range(15):
        plant.step(1)
        outputs.append(plant.state[0])
    response = control.step_response(system, np.arange(16) * 0.05).outputs
    np.testing.assert_allclose(outputs, response[1:] - response[0], atol=1e-7)


def test_without_zeros_the_second_state_is_the_outputs_derivative():
    problem = lazyloop.load(plane(), dynamics=control.tf(3, [2, 0.6, 4]))
    assert_follows(problem, lambda p, v, force: [v, (3 * force - 0.6 * v - 4 * p) / 2])


def test_parameters_stay_open_to_change():
    problem = lazyloop.load(plane(), dynamics=nonlinear(), set={"k": 5})
    assert problem.document["let"] == {"k": 5, "m": 2}
    assert_follows(lazyloop.load(problem, set={"m": 4}), lambda p, v, force: [v, (force - 5 * p**3 - 0.1 * v) / 4])


def test_a_system_need_not_count_its_signals():
    system = control.nlsys(lambda t, x, u, _: [x[1], u[0]])
    assert_follows(lazyloop.load(plane(), dynamics=system), lambda p, v, force: [v, force])


def test_states_and_inputs_are_matched_by_name():
    system = control.ss(A, np.eye(2), np.eye(2), 0, states=["v", "p"], inputs=["wind", "force"])
    problem = lazyloop.load(plane(disturbances={"wind": {"range": [0, 1]}}), dynamics=system)
    assert_follows(problem, lambda p, v, force, wind: (A @ [v, p] + [wind, force])[::-1])


def test_other_names_are_matched_in_order_with_a_warning(caplog):
    lazyloop.load(plane(), dynamics=LINEAR)
    assert not caplog.text
    lazyloop.load(plane(), dynamics=nonlinear(states=["angle", "speed"]))
    assert "(angle, speed)" in caplog.text and "in that order" in caplog.text


def test_a_discrete_system_brings_its_period():
    system, spec = control.c2d(LINEAR, 0.1), plane()
    with pytest.raises(lazyloop.InputError, match=r"sampling\.period: it is 0\.05.*dt = 0\.1"):
        lazyloop.load(spec, dynamics=system)
    del spec["sampling"]
    problem = lazyloop.load(spec, dynamics=system)
    assert problem.period == 0.1 and problem.dynamics.discrete
    assert_follows(problem, lambda p, v, force: system.A @ [p, v] + system.B @ [force])
    with pytest.raises(lazyloop.InputError, match=r"dt = 0\.1"):
        lazyloop.load(spec, dynamics=system, set={"sampling.period": 0.2})
    assert lazyloop.load(plane(), dynamics=nonlinear(dt=True)).dynamics.discrete


def test_an_interconnection_is_traced_through_its_members():
    saturation = control.nlsys(None, lambda t, x, u, p: np.clip(u, -p["most"], p["most"]), inputs=1, outputs=1)
    saturation.params = {"most": 1.5}
    system = control.feedback(nonlinear() * saturation, control.ss([], [], [], [[0.5, 0]]))
    problem = lazyloop.load(plane(), dynamics=system)
    assert problem.document["let"] == {"most": 1.5, "k": 3, "m": 2}
    assert_follows(problem, lambda p, v, force: [v, (np.clip(force - p / 2, -1.5, 1.5) - 3 * p**3 - 0.1 * v) / 2])


@pytest.mark.parametrize(
    ("system", "options", "complaint"),
    [
        (nonlinear(states=["v", "w"]), {}, "the same names"),
        (control.tf(1, [1, 1]), {}, r"has \(x\[0\]\), and the problem's states are \(p, v\)"),
        (control.ss(A, np.eye(2), np.eye(2), 0), {}, r"inputs are \(force\)"),
        (control.tf([1, 0, 0], [1, 1]), {}, "no more zeros than poles"),
        (control.tf([[[1]], [[1]]], [[[1, 1]], [[1, 2]]]), {}, "one input and one output"),
        (control.frd([1, 2], [1, 2]), {}, "has no equations"),
        (LINEAR, {"discrete": True}, "contradicts"),
        (nonlinear(params={"k": 1}), {}, r"test_control_systems\.py, line \d+.*KeyError: 'm'"),
    ],
)
def test_a_system_that_does_not_fit_is_refused(system, options, complaint):
    with pytest.raises(lazyloop.InputError, match=complaint):
        lazyloop.load(plane(), dynamics=system, **options)
