"""What a policy is made of. Its functions are kernel code: `evaluate` compiles them, and the plant interprets them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from lazyloop_shared.basics.arrays import Ints, plain_array
from lazyloop_shared.policies.lookup import Lookup, Question
from lazyloop_shared.policies.memory import NOTE_SIZE, Device, Setup
from lazyloop_shared.policies.version_1 import REGION_NOTE, is_outside_region, obey_with_region, unpack_region
from lazyloop_shared.problem.model import Problem

Boxes = Sequence[Sequence[Sequence[int]]]  # for each box and axis, the first and the last index


class Recipe(NamedTuple):
    """A table, by what it minimizes. Policies with equal recipes share it."""

    name: str
    changes: Literal["ignored", "guessed", "counted"]  # how changes of input are priced beside the cost
    adaptive: bool = False  # whether it also chooses the radius of the next event, and prices each exchange


class Look(NamedTuple):
    """Each field alone tells the policies apart. `axes.plot(x, y, **look._asdict())` uses all three."""

    color: str
    marker: str
    linestyle: Any


def attach_nothing(table: Lookup, workspace: Any, question: Question, data: Ints) -> int:
    return 0


class Conduct(NamedTuple):
    """The device's side of a policy."""

    version: int = 1  # of the protocol
    # From an attachment's bytes and their number to a note. False if they are malformed.
    unpack: Callable[[Setup, Ints, int, Ints], bool] = unpack_region
    # At an event, whether to report it. It may change the input.
    on_event: Callable[[Device], bool] = is_outside_region
    # Given a command's sequence number, input and note. False if the command is stale.
    on_command: Callable[[Device, int, int, Ints], bool] = obey_with_region
    acts_alone: bool = False  # whether it can go on without an answer, until it sets ADRIFT itself


class Needs(NamedTuple):
    """What a device asks for in each report, and the room that it keeps for notes."""

    ahead: int = 0
    payload: int = 0
    note_size: int = REGION_NOTE
    note_count: int = 1


@dataclass(frozen=True, eq=False)
class Policy:
    name: str  # its first letter goes into topics, so it must be its own
    recipe: Recipe
    look: Look
    # Writes the bytes that a command carries beside its input, and returns their number.
    attach: Callable[[Lookup, Any, Question, Ints], int] = attach_nothing
    # Room for an `attach` that searches. Its result is then cached, so it must not depend on the held input.
    workspace: Callable[[Problem], Any] | None = None
    conduct: Conduct = Conduct()  # noqa: RUF009
    # From `--ahead` and `--max-payload`.
    needs: Callable[[int, int | None], Needs] = lambda ahead, max_payload: Needs()
    # For the report: from the reported cell and the note of its answer, where the device then need not report.
    silent_in: Callable[[Problem, int, Ints], Boxes] = lambda problem, cell, note: ()

    @property
    def version(self) -> int:
        return self.conduct.version

    def new_workspace(self, problem: Problem) -> Any:
        return self.workspace(problem) if self.workspace else np.zeros(1, np.int64)

    def note_of(self, setup: Setup, attachment: bytes) -> Ints | None:
        """None if the attachment is malformed."""
        data: Any = attachment
        note = plain_array([0] * setup.note_size)
        return note[: note[NOTE_SIZE]] if self.conduct.unpack(setup, data, len(data), note) else None
