"""A running unit, through FMPy. This is the user's machine code, so it lives in a process of its own."""

import math
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fmpy
from fmpy.simulation import instantiate_fmu

from lazyloop.running.fmu.description import FRACTIONAL, Description
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.problem.model import Problem

_WARNING = 1  # FMI's status


class Instance:
    def __init__(self, path: Path, folder: Path, problem: Problem, parameters: Mapping[str, float]) -> None:
        self._description = described = Description(path)
        self._folder, self._problem = folder, problem
        self._states = [described.variable(name, "state") for name in problem.spec.states]
        self._inputs = [described.variable(name, "input", "input") for name in problem.spec.inputs]
        self._inputs += [
            described.variable(name, "disturbance", "input") if described.has(name) else None
            for name in problem.spec.disturbances
        ]
        self._parameters = [(described.parameter(name), value) for name, value in parameters.items()]
        self._said: deque[str] = deque(maxlen=3)
        self._unit: Any = None
        self._time = 0.0
        self._check_step(problem.period, "sampling.period")
        with self._explained("cannot be unpacked"):
            fmpy.extract(path, folder)

    def doubts(self) -> list[str]:
        spec = self._problem.spec
        sections = [*spec.states.items(), *spec.inputs.items(), *spec.disturbances.items()]
        doubts = []
        for (name, section), variable in zip(sections, [*self._states, *self._inputs], strict=True):
            own: str = getattr(section, "unit", "")
            if variable is None:
                doubts.append(f"it has no input {name!r}, so that disturbance does not act on it.")
            elif (unit := variable.unit or getattr(variable.declaredType, "unit", "")) and own and unit != own:
                doubts.append(f"it has {name} in {unit}, and the problem in {own}. Nothing is converted.")
        return doubts

    def start(self, state: Sequence[float], inputs: Sequence[float]) -> list[float]:
        described = self._description
        with self._explained("cannot be loaded"):
            if self._unit:
                self._unit.terminate()
                self._unit.freeInstance()
            self._unit = instantiate_fmu(str(self._folder), described.model, "CoSimulation", logger=self._log)
        with self._explained("cannot start"):
            self._time = 0.0
            self._set([*self._parameters, *zip(map(described.start_of, self._problem.spec.states), state, strict=True)])
            if described.version == "2":
                self._unit.setupExperiment(startTime=0.0)
            self._unit.enterInitializationMode()
            self._set(list(zip(self._inputs, inputs, strict=True)))
            self._unit.exitInitializationMode()
            found = self._read()
        for name, axis, wanted, value in zip(
            self._problem.spec.states, self._problem.grid.axes, state, found, strict=True
        ):
            gap = math.remainder(value - wanted, axis.high - axis.low) if axis.periodic else value - wanted
            if abs(gap) > 1e-3 * axis.width:
                raise InputError(
                    f"it starts with {name} = {value:.10g}, not {wanted:.10g}. Start the loop there with --start, or "
                    f"give the unit a parameter {name}_start from which it takes its start."
                )
        return found

    def advance(self, seconds: float, inputs: Sequence[float]) -> list[float]:
        if seconds != self._problem.period:
            if not self._description.model.coSimulation.canHandleVariableCommunicationStepSize:
                raise InputError("it takes only whole samples, but a command landed inside one. Change the delay.")
            self._check_step(seconds, "the part of a sample before or after a late command")
        with self._explained(f"failed in the step from {self._time:g} s"):
            self._set(list(zip(self._inputs, inputs, strict=True)))
            flags = self._unit.doStep(self._time, seconds)
            if flags and flags[1]:
                raise RuntimeError("it asked to end the simulation")
            self._time += seconds
            return self._read()

    def _check_step(self, seconds: float, what: str) -> None:
        inner = float(self._description.model.coSimulation.fixedInternalStepSize or 0)
        if inner and not math.isclose(seconds / inner, round(seconds / inner), rel_tol=1e-4):
            raise InputError(f"it steps by {inner:g} s, which does not divide {what}, {seconds:g} s.")

    def _set(self, assignments: Sequence[tuple[Any, float]]) -> None:
        for variable, value in assignments:
            if variable is None:
                continue
            if variable.type not in FRACTIONAL:
                if value != int(value) or (variable.type == "Boolean" and value not in (0, 1)):
                    raise InputError(f"its {variable.name!r} is of type {variable.type}, so cannot be {value:g}.")
                value = int(value)
            getattr(self._unit, f"set{self._type(variable)}")([variable.valueReference], [value])

    def _read(self) -> list[float]:
        values = [float(getattr(self._unit, f"get{self._type(v)}")([v.valueReference])[0]) for v in self._states]
        for variable, value in zip(self._states, values, strict=True):
            if not math.isfinite(value):
                raise RuntimeError(f"{variable.name} is {value}")
        return values

    def _type(self, variable: Any) -> str:
        whole = "Integer" if self._description.version == "2" else "Int64"
        return whole if variable.type == "Enumeration" else str(variable.type)

    def _log(self, *args: Any) -> None:
        status, _, message = args[-3:]
        text = (message or b"").decode(errors="replace").strip()
        if status > _WARNING:
            self._said.append(text)
        elif status == _WARNING:
            print(f"warning: the unit says {text!r}", file=sys.stderr)

    @contextmanager
    def _explained(self, failure: str) -> Iterator[None]:
        self._said.clear()
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # FMPy raises plain ones
            said = "".join(f" It says {text!r}." for text in self._said)
            raise InputError(f"it {failure}: {str(error).rstrip('.')}.{said}") from None
