"""What a unit says of itself, and which of its variables stand for a problem's."""

import zipfile
from pathlib import Path
from typing import Any

import fmpy

from lazyloop_shared.basics.errors import InputError, suggestion
from lazyloop_shared.expressions.parser import canonical_name

FRACTIONAL = ("Real", "Float32", "Float64")


class Description:
    def __init__(self, path: Path) -> None:
        try:
            with zipfile.ZipFile(path) as archive:
                files = archive.namelist()
            # Not against the schema, from which many exporters stray harmlessly.
            self.model = model = fmpy.read_model_description(path, validate=False)
        except OSError as error:
            raise InputError(f"cannot read it: {error.strerror or error}.") from None
        except Exception as error:
            raise InputError(f"it is damaged, or no FMU ({error}). Export it again.") from None
        self.version = str(model.fmiVersion).partition(".")[0]
        if self.version not in ("2", "3"):
            raise InputError(f"it is for FMI {model.fmiVersion}. Export it for FMI 2 or 3.")
        if model.coSimulation is None:
            kind = "model exchange" if model.modelExchange else "scheduled execution"
            raise InputError(f"it is for {kind} only, and so brings no solver. Export it for co-simulation.")
        platform = fmpy.platform if self.version == "2" else fmpy.platform_tuple
        if f"binaries/{platform}/{model.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}" not in files:
            raise InputError(_why_no_binary(files, platform))
        self._variables = {
            canonical_name(named.name): variable
            for variable in model.modelVariables
            for named in (variable, *variable.aliases)
        }

    def has(self, name: str) -> bool:
        return canonical_name(name) in self._variables

    def variable(self, name: str, role: str, causality: str | None = None) -> Any:
        """The scalar of this name, which plays `role` in the problem."""
        if not self.has(name):
            fitting = [n for n, v in self._variables.items() if v.causality == (causality or "output")]
            raise InputError(
                f"it has no variable {name!r} for the {role} of that name. "
                + suggestion(name, fitting or self._variables)
            )
        found = self._variables[canonical_name(name)]
        if found.dimensions or found.type in ("String", "Binary", "Clock"):
            raise InputError(f"its variable {name!r} must be a single number, for the {role} of that name.")
        if causality and found.causality != causality:
            raise InputError(f"its variable {name!r} has the causality {found.causality}, but must be an {causality}.")
        return found

    def parameter(self, name: str) -> Any:
        settable = [n for n, v in self._variables.items() if _takes_a_start(v) and v.causality != "input"]
        if canonical_name(name) not in settable:
            raise InputError(f"it has no parameter {name!r} to set. {suggestion(name, settable)}")
        return self.variable(name, "parameter")

    def start_of(self, state: str) -> Any:
        """The variable through which a state takes its start, if any."""
        found = (self._variables.get(canonical_name(name)) for name in (f"{state}_start", state))
        return next((variable for variable in found if variable and _takes_a_start(variable)), None)


def _takes_a_start(variable: Any) -> bool:
    return variable.initial in ("exact", "approx") and variable.variability != "constant" and not variable.dimensions


def _why_no_binary(files: list[str], platform: str) -> str:
    folders = {parts[1] for file in files if len(parts := file.split("/")) > 2 and parts[0] == "binaries" and parts[2]}
    others = f"only for {', '.join(sorted(folders - {platform}))}" if folders - {platform} else "nor for any other"
    has_sources = any(file.startswith("sources/") and file.endswith(".c") for file in files)
    remedy = "Build one from its sources with `fmpy compile`" if has_sources else "Export it for this one"
    return f"it has no binary for this platform, {platform}, {others}. {remedy}."
