"""Problems without equations, and a way to read a problem's equations back."""

import numpy as np

from lazyloop_shared.expressions.interpreter import Function


def plane(**more):
    return {
        "states": {
            "p": {"range": [-2, 2], "cells": 24, "target": [-0.5, 0.5], "start": -1.4},
            "v": {"range": [-2, 2], "cells": 24, "target": [-0.5, 0.5], "start": 0.1},
        },
        "inputs": {"force": {"range": [-2, 2], "levels": 5}},
        "sampling": {"period": 0.05},
        **more,
    }


def laws_of(problem):
    d = problem.dynamics
    return Function([*d.states, *d.inputs, *d.disturbances], d.laws)


def assert_follows(problem, truth):
    """`truth` takes each state, input and disturbance by itself."""
    d, laws = problem.dynamics, laws_of(problem)
    for point in np.random.default_rng(5).uniform(-2, 2, (60, len(d.states + d.inputs + d.disturbances))):
        np.testing.assert_allclose(laws(*point), np.ravel(truth(*point)), rtol=1e-10, atol=1e-12)
