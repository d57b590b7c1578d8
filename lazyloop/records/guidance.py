"""The commands that a device took, as the record keeps them, and where they let it stay silent."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import overload

from lazyloop_plant.loop.journal import Taken
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.basics.files import write_csv
from lazyloop_shared.basics.ownership import csv_kind
from lazyloop_shared.policies.policy import Boxes
from lazyloop_shared.policies.registry import POLICIES
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.protocol.wire import MAX_COMMAND
from lazyloop_shared.simulation.scenario import Scenario
from lazyloop_shared.simulation.setup import make_setup

ANSWERS = "answers.csv"
_COLUMNS = ["policy", *Taken._fields]
ANSWERS_KIND = csv_kind("the answers of a run", _COLUMNS)


def write_answers(path: Path, answers: Mapping[str, Sequence[Taken]]) -> None:
    # With a letter in front, a spreadsheet does not take hexadecimal digits for a number.
    rows = ((policy, step, cell, f"x{data.hex()}") for policy, each in answers.items() for step, cell, data in each)
    write_csv(path, _COLUMNS, rows)


def read_answers(rows: Sequence[Sequence[str]], problem: Problem) -> list[Taken]:
    taken = [Taken(int(step), int(cell), bytes.fromhex(data.removeprefix("x"))) for step, cell, data in rows]
    if not all(step >= 0 and 0 <= cell < problem.grid.size for step, cell, _ in taken):
        raise InputError(f"{ANSWERS} is damaged: there is no such step or cell.")
    return taken


class Guidance(Sequence[tuple[int, Boxes]]):
    """For each command, its step and the boxes of cells in which the device need not report from then on.

    They are unpacked when they are asked for, because a long run has many, and a report shows few.
    """

    def __init__(self, problem: Problem, policy: str, taken: Sequence[Taken]) -> None:
        self._problem, self._policy, self._taken = problem, POLICIES[policy], taken
        self._setup = make_setup(problem, self._policy, Scenario(max_payload=MAX_COMMAND))

    def __len__(self) -> int:
        return len(self._taken)

    @overload
    def __getitem__(self, at: int) -> tuple[int, Boxes]: ...

    @overload
    def __getitem__(self, at: slice) -> "Guidance": ...

    def __getitem__(self, at: int | slice) -> "tuple[int, Boxes] | Guidance":
        if isinstance(at, slice):
            return Guidance(self._problem, self._policy.name, self._taken[at])
        step, cell, attachment = self._taken[at]
        note = self._policy.note_of(self._setup, attachment)
        return step, () if note is None else self._policy.silent_in(self._problem, cell, note)
