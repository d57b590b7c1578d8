"""A Python function as a model."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from lazyloop.models.model import TIME, Model, Names, tunable, vector
from lazyloop_shared.basics.errors import InputError

_FORMS = "Write f(x, u), or f(x, u, d) for a problem with disturbances. Give any other argument a default."


def from_function(function: Callable[..., Any], names: Names) -> Model:
    function = getattr(function, "py_func", function)  # what Numba compiled
    try:
        declared = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"cannot tell what arguments {function!r} takes. {_FORMS}") from None
    required = [p.name for p in declared if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    if not required and any(p.kind == p.VAR_POSITIONAL for p in declared):
        required = ["x", "u", "d"][: 2 + bool(names.disturbances)]
    optional = [p for p in declared if p.default is not p.empty and p.kind != p.POSITIONAL_ONLY]
    # As in f(x, u, d=0), which must not keep its default.
    required += [p.name for p in optional[:1] if p.name == "d" and names.disturbances and p.kind != p.KEYWORD_ONLY]
    defaults = {p.name: p.default for p in optional if p.name not in required}
    times = [name for name in defaults if _is_time(name, names)]
    parameters = tunable({name: value for name, value in defaults.items() if name not in times}, names)
    keywords = {name: name for name in parameters} | dict.fromkeys(times, TIME)
    arguments = _arguments(required, names)

    # A lone input or state may be meant as a number, as in np.array([x[1], u]). The first reading that works stays.
    readings = [
        arguments,
        *(_unwrapped(arguments, lone) for lone in (names.signals[len(names.states) :], names.signals)),
    ]

    def laws(values: Mapping[str, Any]) -> Any:
        given = [values[wanted] if isinstance(wanted, str) else vector(values, wanted) for wanted in readings[0]]
        return function(*given, **{keyword: values[name] for keyword, name in keywords.items()})

    def on_numbers(values: Mapping[str, Any]) -> Any:
        failures = []
        while readings:
            try:
                result = laws(values)
                del readings[1:]
                return result
            except Exception as failure:
                failures.append(failure)
                del readings[0]
        raise failures[0]

    return Model(on_numbers, laws, parameters, [function])


def _unwrapped(arguments: list[str | list[str]], names: list[str]) -> list[str | list[str]]:
    return [each[0] if isinstance(each, list) and len(each) == 1 and each[0] in names else each for each in arguments]


def _is_time(argument: str, names: Names) -> bool:
    return argument.strip("_") in ("t", "time") and argument not in names.signals


def _arguments(required: list[str], names: Names) -> list[str | list[str]]:
    """For each argument, the name of its value, or the names in its array."""
    times = [name for name in required if _is_time(name, names)]
    rest = [name for name in required if name not in times]
    arrays = [names.states, names.inputs, *([names.disturbances] if names.disturbances else [])]
    meanings: dict[str, str | list[str]]
    is_by_name = {*names.states, *names.inputs} <= set(rest) <= set(names.signals)
    if is_by_name and (len(rest) != len(arrays) or any(len(array) > 1 for array in arrays)):
        meanings = {name: name for name in rest}
    elif is_by_name:  # each array holds one value, so it does for a number as well
        meanings = {name: [name] for name in rest}
    elif len(rest) == len(arrays):
        meanings = dict(zip(rest[::-1] if rest == ["u", "x"] else rest, arrays, strict=True))
    elif len(rest) == 2:
        raise InputError("the problem has disturbances, so the function must take them: write f(x, u, d).")
    else:
        advice = "Pass it through control.nlsys." if times and len(rest) == 3 else _FORMS
        raise InputError(f"the function takes ({', '.join(required)}). {advice}")
    return [meanings.get(name, TIME) for name in required]
