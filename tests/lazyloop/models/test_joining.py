"""A traced problem is an ordinary one."""

import pickle
import subprocess
import sys

import control
import numpy as np
import pytest
import sympy as sp

import lazyloop
from tests.lazyloop.models.specs import plane
from tests.support import lazyloop_json

SETTINGS = {"events": {"radius": 3, "max_steps": 100}, "sampling": {"period": 0.05, "substeps": 1}}


def swing(x, u):
    return np.array([x[1], u[0] - 0.5 * np.sin(x[0]) - 0.3 * x[1]])


def as_a_file():
    spec = plane(**SETTINGS)
    spec["states"]["p"]["rate"], spec["states"]["v"]["rate"] = "v", "force - sin(p) / 2 - 0.3 * v"
    return lazyloop.load(spec)


def models():
    p, v, force = sp.symbols("p v force")
    system = control.nlsys(lambda t, x, u, _: swing(x, u), None, states=2, inputs=1)
    return swing, system, [v, force - sp.sin(p) / 2 - 0.3 * v]


@pytest.mark.parametrize("method", ["sampled", "certified"])
def test_every_form_of_a_plant_gives_the_same_tables_also_when_saved(method):
    def start_value(source):
        tables = lazyloop.build(source, set={"synthesis.method": method})
        return tables.policies["lazy"].value[tables.problem.cell_of(tables.problem.start)].min()

    assert np.isfinite(expected := start_value(as_a_file()))
    for model in models():
        problem = lazyloop.load(plane(**SETTINGS), dynamics=model)
        problem.save("swing.toml")
        assert lazyloop.load("swing.toml").fingerprint == problem.fingerprint
        assert start_value("swing.toml") == pytest.approx(expected, rel=1e-3)


def test_it_reaches_other_processes_without_its_model():
    problem = lazyloop.load(plane(**SETTINGS), dynamics=lambda x, u: swing(x, u))
    assert pickle.loads(pickle.dumps(problem)).dynamics == problem.dynamics
    lazyloop.build(problem).save("swing.llt")
    run = lazyloop_json("run", "swing.llt", "--policy", "lazy", "--out", "record", "--no-report")["runs"][0]
    assert run["outcome"] == "reached" and run["cost"] == lazyloop.simulate(problem, "lazy").runs[0]["cost"]


def test_a_file_without_equations_takes_a_model_and_needs_neither_package():
    as_a_file().save("whole.toml")
    with open("whole.toml") as whole, open("spec.toml", "w") as spec:
        spec.writelines(line for line in whole if not line.startswith("rate"))
    script = """
import sys
sys.modules.update(control=None, sympy=None)
import lazyloop
print(lazyloop.load("spec.toml", dynamics=lambda x, u: [x[1], u[0]]).document["states"]["v"]["rate"])
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "force\n"
