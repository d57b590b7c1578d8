"""lazyloop closes a control loop over a network with as few messages as possible.

The names here are the whole public API. Each is imported when first used, so that a command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller.table import Tables as Tables
    from lazyloop.diagnosis import diagnose as diagnose
    from lazyloop.evaluation.results import Evaluation as Evaluation
    from lazyloop.evaluation.starts import evaluate as evaluate
    from lazyloop.exporting.formats import export as export
    from lazyloop.problems import build as build
    from lazyloop.problems import load as load
    from lazyloop.problems import loads as loads
    from lazyloop.problems import presets as presets
    from lazyloop.record import Record as Record
    from lazyloop.record import load_record as load_record
    from lazyloop.reporting.run_report import plot as plot
    from lazyloop.reporting.run_report import report as report
    from lazyloop.runner import run as run
    from lazyloop.runner import simulate as simulate
    from lazyloop.sweeps import Sweep as Sweep
    from lazyloop.sweeps import sweep as sweep
    from plant_sim.plant import Plant as Plant
    from shared.errors import InputError as InputError
    from shared.errors import LazyloopError as LazyloopError
    from shared.errors import PeerError as PeerError
    from shared.problem.model import Problem as Problem

__version__ = "0.1.0"

_HOMES = {
    "Tables": "controller.table",
    "Evaluation": "lazyloop.evaluation.results",
    "evaluate": "lazyloop.evaluation.starts",
    "diagnose": "lazyloop.diagnosis",
    "export": "lazyloop.exporting.formats",
    "build": "lazyloop.problems",
    "load": "lazyloop.problems",
    "loads": "lazyloop.problems",
    "presets": "lazyloop.problems",
    "Record": "lazyloop.record",
    "load_record": "lazyloop.record",
    "plot": "lazyloop.reporting.run_report",
    "report": "lazyloop.reporting.run_report",
    "run": "lazyloop.runner",
    "simulate": "lazyloop.runner",
    "Sweep": "lazyloop.sweeps",
    "sweep": "lazyloop.sweeps",
    "Plant": "plant_sim.plant",
    "InputError": "shared.errors",
    "LazyloopError": "shared.errors",
    "PeerError": "shared.errors",
    "Problem": "shared.problem.model",
}


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]


if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'lazyloop' has no attribute {name!r}")
        importlib.import_module("lazyloop.shadowing").refuse_shadows()
        return getattr(importlib.import_module(_HOMES[name]), name)
