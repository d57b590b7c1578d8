"""What every form of model is adapted to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lazyloop.models.tracing.values import has_symbols, objects, traced
from lazyloop_shared.expressions.parser import KEYWORDS, canonical_name
from lazyloop_shared.problem.schema import Document

TIME = "the time"  # no problem can use this name

# From the values of the states, inputs, disturbances, [let] names and TIME, to the rates or the next states.
Laws = Callable[[Mapping[str, Any]], Any]


class Names(NamedTuple):
    """A problem's names, in its order."""

    states: list[str]
    inputs: list[str]
    disturbances: list[str]
    let: list[str]

    @property
    def signals(self) -> list[str]:
        return [*self.states, *self.inputs, *self.disturbances]


@dataclass(frozen=True)
class Model:
    on_numbers: Laws  # the original, against which the trace is checked
    on_symbols: Laws
    parameters: Mapping[str, Any] = field(default_factory=dict)  # for [let]; the laws take them from their values
    functions: Sequence[Callable[..., Any]] = ()  # the user's own, which the laws call
    discrete: bool | None = None  # None if the model does not say
    period: float | None = None


def vector(values: Mapping[str, Any], names: Sequence[str]) -> Any:
    elements = [values[name] for name in names]
    return traced(objects(elements)) if has_symbols(elements) else np.array(elements, dtype=float)


def tunable(parameters: Mapping[Any, Any], names: Names) -> dict[str, Any]:
    """Those parameters that could stand in [let]."""
    taken = {*names.signals, *KEYWORDS, *Document.model_fields}
    return {
        name: value
        for name, value in parameters.items()
        if isinstance(name, str) and name.isidentifier() and name == canonical_name(name) and name not in taken
        if isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < 1e300
    }
