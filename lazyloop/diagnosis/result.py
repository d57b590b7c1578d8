"""A diagnosis, as data and in words."""

import json
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lazyloop.diagnosis.remedies import Changes, Remedy


@dataclass(frozen=True)
class Finding:
    cause: str
    weight: float  # of the evidence; about 1 where it is plain
    reason: str
    advice: str
    remedies: tuple[Remedy, ...] = field(default=(), repr=False)


class Fix(NamedTuple):
    """Changes that were built, and made the start stabilizable."""

    changes: Changes
    stabilizable: int
    cells: int

    @property
    def options(self) -> list[str]:
        """The changes as words of a command line."""
        return [word for key, value in self.changes.items() for word in ("--set", f"{key}={_toml(value)}")]


@dataclass(frozen=True)
class Diagnosis:
    start: tuple[float, ...]
    stabilizable: int
    cells: int
    findings: list[Finding]  # the likeliest first
    fix: Fix | None
    nearest_start: tuple[float, ...] | None

    def summary(self) -> dict[str, Any]:
        """What `lazyloop check --json` prints under `diagnosis`."""
        return {
            "findings": [{"cause": f.cause, "reason": f.reason, "advice": f.advice} for f in self.findings],
            "fix": self.fix._asdict() if self.fix else None,
            "nearest_start": self.nearest_start,
        }

    def __str__(self) -> str:
        start = ", ".join(f"{x:g}" for x in self.start)
        lines = [f"The start ({start}) is not stabilizable; {self.stabilizable:,} of {self.cells:,} cells are."]
        for finding in self.findings:
            lines += ["", _wrapped("Reason: ", finding.reason), _wrapped("Change: ", finding.advice)]
        lines.append("")
        if self.fix:
            # Double quotes are the ones that Windows and POSIX shells share.
            words = [word if re.fullmatch(r"[\w.=+-]+", word) else f'"{word}"' for word in self.fix.options]
            share = f"{self.fix.stabilizable:,} of {self.fix.cells:,} cells"
            lines.append(f"Tried: these options make the start stabilizable, and {share} in all.")
            lines.append(f"  {' '.join(words)}")
        else:
            lines.append("A short search found no options that make the start stabilizable.")
        if self.nearest_start:
            lines.append(f"The nearest start that works as it is: --start={','.join(map(repr, self.nearest_start))}")
        return "\n".join(lines).rstrip()


def _wrapped(label: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False)


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(repr(item) if isinstance(item, str) else _toml(item) for item in value)}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
