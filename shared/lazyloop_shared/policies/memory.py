"""What a device knows: its constants, its state, and the notes that it has unpacked from commands."""

from typing import NamedTuple

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.system.events import EventRule

TICKS = 1 << 32  # per sample; moments are whole numbers of them, so that equal ones compare equal
NEVER = 1 << 62

# The entries of a device's state. First the loop so far,
OUTCOME, STEPS, EVENTS, CHANGES, FALLBACKS, SHORT_PLANS, STALE, SETTLED_STEP = range(8)
# then its clock and its input,
NOW, NEXT_SAMPLE, HELD, ADRIFT = range(8, 12)
# its latest event,
EVENT_STEP, EVENT_AT, EVENT_CELL, EVENT_HELD, RADIUS, MUST_LOOK, HAS_ARRIVED = range(12, 19)
# its latest report,
SEQUENCE, REPORTED_CELL, REPORTED_HELD, NEXT_VALID = range(19, 23)
# and its wait for an answer.
RETRY, ROUND_TRIP, REPEAT_AT, SILENT_SINCE, BACKOFFS, STATE = range(23, 29)

# The values of ADRIFT.
ON_COURSE, OUT_OF_PLAN, FALLEN_BACK = range(3)
# The values of RADIUS are quarters of a half-width, or this.
FIXED_RADIUS = -1
QUARTERS = 4

NOTE_SIZE = 0  # the first entry of a note is the number of its entries, that one included


class Limits(NamedTuple):
    """When a loop is ended from outside."""

    samples: int
    settling: bool  # if so, the loop goes on past `samples` until it has settled in the target
    events: int  # past these, a loop that also costs more than `cost` goes in circles
    cost: float
    most_events: int  # past these it does at any cost
    backoffs: int  # of an unanswered report


class Setup(NamedTuple):
    rule: EventRule
    limits: Limits
    axes: int
    shape: Ints
    cells: int
    inputs: int
    start_input: int
    fallback_input: int
    ahead: int  # this and the payload go into each report, unless they are 0
    payload: int
    note_size: int
    note_count: int


class Device(NamedTuple):
    setup: Setup
    state: Ints
    notes: Ints


def hold(device: Device, input_index: int) -> None:
    device.state[CHANGES] += input_index != device.state[HELD]
    device.state[HELD], device.state[ADRIFT] = input_index, ON_COURSE


def stop_waiting(device: Device) -> None:
    device.state[REPEAT_AT] = device.state[SILENT_SINCE] = NEVER
    device.state[BACKOFFS] = 0


def obey_newest(device: Device, sequence: int, input_index: int) -> bool:
    """False if the command is stale."""
    if sequence < device.state[NEXT_VALID]:
        return False
    device.state[NEXT_VALID] = sequence + 1
    hold(device, input_index)
    return True
