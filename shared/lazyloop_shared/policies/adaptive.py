"""`adaptive`: a command is an input and the radius of the next event, and every event is one exchange."""

import itertools
from typing import Any

import numpy as np

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.lookup import Lookup, Question, place_of
from lazyloop_shared.policies.memory import EVENTS, NEVER, NOTE_SIZE, QUARTERS, RADIUS, Device, Setup, obey_newest
from lazyloop_shared.policies.policy import Boxes, Conduct, Look, Needs, Policy, Recipe
from lazyloop_shared.problem.model import Problem

_MOST_BYTES = 4
_RADIUS = 1  # in a note


def _attach_radius(table: Lookup, workspace: Any, question: Question, data: Ints) -> int:
    """Big-endian, without leading zeros. No payload cap drops it."""
    radius, size = table.radii[place_of(table.layers, question.cell, question.held)], 0
    while radius >> 8 * size:
        size += 1
    for at in range(size):
        data[at] = radius >> 8 * (size - 1 - at) & 255
    return size


def _unpack(setup: Setup, data: Ints, size: int, note: Ints) -> bool:
    note[NOTE_SIZE], note[_RADIUS] = 2, 0
    for at in range(min(size, _MOST_BYTES)):
        note[_RADIUS] = note[_RADIUS] << 8 | data[at]
    return size <= _MOST_BYTES


def _on_event(device: Device) -> bool:
    device.state[RADIUS] = NEVER  # no distance makes an event until the answer says which
    return True


def _on_command(device: Device, sequence: int, input_index: int, note: Ints) -> bool:
    if not obey_newest(device, sequence, input_index):
        return False
    if sequence == device.state[EVENTS] - 1:
        device.state[RADIUS] = note[_RADIUS]
    return True


def _boxes(problem: Problem, cell: int, note: Ints) -> Boxes:
    """The cells that the radius reaches into."""
    grid, reach = problem.grid, (note[_RADIUS] + QUARTERS - 1) // (2 * QUARTERS)
    pieces = []
    for axis, index in zip(grid.axes, np.unravel_index(cell, grid.shape), strict=True):
        turns = (-axis.cells, 0, axis.cells) if axis.periodic else (0,)
        ends = [(max(0, int(index) - reach + turn), min(axis.cells - 1, int(index) + reach + turn)) for turn in turns]
        pieces.append([(first, last) for first, last in ends if first <= last])
    return list(itertools.product(*pieces))


ADAPTIVE = Policy(
    "adaptive",
    Recipe("adaptive", "ignored", adaptive=True),
    Look("#56b4e9", "v", (0, (8, 2))),
    attach=_attach_radius,
    conduct=Conduct(2, _unpack, _on_event, _on_command),
    needs=lambda ahead, max_payload: Needs(note_size=2, note_count=0),
    silent_in=_boxes,
)
