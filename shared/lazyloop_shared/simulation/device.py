"""The one loop: when a device reports, what a command does, and when the loop ends.

A driver asks `next_action` what happens next and when, moves the plant and the device's clock there, and calls the
function for that action. The plant interprets this code, and `evaluate` compiles it.
"""

import math
from typing import NamedTuple

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.memory import (
    ADRIFT,
    BACKOFFS,
    EVENT_AT,
    EVENT_CELL,
    EVENT_HELD,
    EVENT_STEP,
    EVENTS,
    FALLBACKS,
    FALLEN_BACK,
    FIXED_RADIUS,
    HAS_ARRIVED,
    HELD,
    MUST_LOOK,
    NEVER,
    NEXT_SAMPLE,
    NOTE_SIZE,
    NOW,
    OUT_OF_PLAN,
    OUTCOME,
    QUARTERS,
    RADIUS,
    REPEAT_AT,
    REPORTED_CELL,
    REPORTED_HELD,
    RETRY,
    ROUND_TRIP,
    SEQUENCE,
    SETTLED_STEP,
    SILENT_SINCE,
    STALE,
    STATE,
    STEPS,
    TICKS,
    Device,
    hold,
    stop_waiting,
)
from lazyloop_shared.policies.policy import Conduct
from lazyloop_shared.simulation.scenario import (
    EVENT_LIMIT,
    LEFT_STABILIZABLE_SET,
    MAX_SAMPLES,
    MISSED_TARGET,
    NO_EVENT_IN_TIME,
    NO_PEER,
    REACHED,
    RUNNING,
    START_NOT_STABILIZABLE,
    STAYED,
    TIME_LIMIT,
)
from lazyloop_shared.system.events import EVENT, TIMED_OUT, UNSAFE, EventRule, judge
from lazyloop_shared.system.grid import BLOCKED, OUTSIDE, TARGET

OBSERVE, DELIVER, REPEAT, FALL_BACK = range(4)  # the actions
UNEVENTFUL, UNREPORTED, REPORTED = range(3)  # what a sample can be
PATIENCE = 16  # round trips of silence, after which the controller is taken to be away
_LONGEST_BACKOFF = 6  # doublings


class Reading(NamedTuple):
    cell: int
    kind: int
    truth: int  # the kind of place in which the plant really is, or has been since the last sample
    distance: float  # the excursion from the latest event's cell
    cost: float  # so far


def begin(device: Device, retry: int, round_trip: int) -> None:
    state = device.state
    for entry in range(STATE):
        state[entry] = 0
    for note in range(device.setup.note_count):
        device.notes[note * device.setup.note_size + NOTE_SIZE] = 0
    state[OUTCOME], state[HELD], state[RADIUS] = RUNNING, device.setup.start_input, FIXED_RADIUS
    state[STEPS] = state[SEQUENCE] = -1
    state[RETRY], state[ROUND_TRIP] = retry, round_trip
    stop_waiting(device)


def next_action(device: Device, conduct: Conduct, answer_due: int) -> tuple[int, int]:
    """The action and its moment. An answer that is due at a sample precedes it in version 2, and follows it in 1."""
    state = device.state
    if state[ADRIFT] == OUT_OF_PLAN and answer_due > state[NOW] and state[NEXT_SAMPLE] != NEVER:
        return FALL_BACK, state[NOW]
    if answer_due <= state[REPEAT_AT] and answer_due < min(state[NEXT_SAMPLE] + conduct.version - 1, NEVER):
        return DELIVER, max(answer_due, state[NOW])
    if state[REPEAT_AT] < state[NEXT_SAMPLE]:
        return REPEAT, state[REPEAT_AT]
    return OBSERVE, state[NEXT_SAMPLE]


def observe(device: Device, conduct: Conduct, reading: Reading) -> int:
    """Judge a sample. After an event, the driver makes its cell the anchor, and sends the report if there is one."""
    state, rule = device.state, device.setup.rule
    state[STEPS] += 1
    state[NEXT_SAMPLE] += TICKS
    if state[HAS_ARRIVED]:
        state[OUTCOME] = _after_false_arrival(device, reading)
        return UNEVENTFUL
    if state[RADIUS] != FIXED_RADIUS:
        radius = math.inf if state[RADIUS] == NEVER else state[RADIUS] / QUARTERS
        rule = EventRule(radius, rule.min_steps, rule.max_steps, rule.stays, rule.arrival_steps)
    verdict = judge(rule, reading.kind, reading.distance, state[STEPS] - state[EVENT_STEP])
    if reading.cell == OUTSIDE or (reading.truth == BLOCKED and state[STEPS]):
        verdict = UNSAFE
    elif state[STEPS] == 0 or (state[MUST_LOOK] and verdict != UNSAFE):
        verdict = EVENT
    state[EVENTS] += verdict == EVENT
    if reading.truth != TARGET:
        state[SETTLED_STEP] = state[STEPS] + 1
    state[OUTCOME] = _ending(device, reading, verdict)
    if verdict != EVENT:
        return UNEVENTFUL
    state[EVENT_STEP], state[EVENT_AT], state[MUST_LOOK] = state[STEPS], state[NOW], 0
    state[EVENT_CELL], state[EVENT_HELD] = reading.cell, state[HELD]
    if reading.kind == TARGET and not rule.stays:
        state[HAS_ARRIVED] = 1
        stop_waiting(device)
        is_reported = conduct.version == 1  # in version 2 every report is answered, and an arrival needs no answer
    else:
        is_reported = state[OUTCOME] == RUNNING and conduct.on_event(device)
    return _report(device, conduct) if is_reported else UNREPORTED


def _ending(device: Device, reading: Reading, verdict: int) -> int:
    state, limits = device.state, device.setup.limits
    if verdict == EVENT and reading.kind == TARGET and not device.setup.rule.stays:
        return REACHED if reading.truth == TARGET else RUNNING
    if verdict == UNSAFE:
        return LEFT_STABILIZABLE_SET
    if verdict == TIMED_OUT:
        return NO_EVENT_IN_TIME
    is_overdue = reading.cost > limits.cost or state[EVENTS] > limits.most_events
    if state[STEPS] >= limits.samples:
        is_last = not limits.settling or state[STEPS] >= MAX_SAMPLES
        if reading.truth != TARGET:
            return TIME_LIMIT if is_last or is_overdue else RUNNING
        return STAYED if is_last or state[STEPS] - state[SETTLED_STEP] >= limits.samples // 2 else RUNNING
    return EVENT_LIMIT if is_overdue and state[EVENTS] > limits.events else RUNNING


def _after_false_arrival(device: Device, reading: Reading) -> int:
    """The device has finished, and holds its input. That may still take the true state into the target."""
    if reading.truth == TARGET:
        return REACHED
    is_near = reading.kind == TARGET and reading.truth != BLOCKED
    return (
        RUNNING
        if is_near and device.state[STEPS] - device.state[EVENT_STEP] < device.setup.rule.max_steps
        else MISSED_TARGET
    )


def _report(device: Device, conduct: Conduct) -> int:
    state = device.state
    state[SEQUENCE] = state[SEQUENCE] + 1 if conduct.version == 1 else state[EVENTS] - 1
    state[REPORTED_CELL], state[REPORTED_HELD] = state[EVENT_CELL], state[EVENT_HELD]
    if conduct.version == 1:
        return REPORTED
    state[SILENT_SINCE] = min(state[SILENT_SINCE], state[NOW])
    if not is_alone(device):
        state[REPEAT_AT] = state[NOW] + state[RETRY]
        return REPORTED
    # It takes the place of the report that is being repeated, ever more slowly.
    return REPORTED if state[NOW] >= state[REPEAT_AT] and _back_off(device) else UNREPORTED


def is_alone(device: Device) -> bool:
    """Whether reports have gone unanswered for so long that the controller must be away."""
    state = device.state
    return bool(state[NOW] - state[SILENT_SINCE] >= PATIENCE * max(state[RETRY], state[ROUND_TRIP]))


def repeat(device: Device, conduct: Conduct) -> bool:
    """The wait for an answer has run out. Returns whether to send the latest report again."""
    state = device.state
    if not is_alone(device):
        state[REPEAT_AT] = state[NOW] + state[RETRY]
        return True
    if state[NEXT_SAMPLE] != NEVER and (state[ADRIFT] == FALLEN_BACK or not conduct.acts_alone):
        # The report is out of date, so the next sample makes a new one.
        fall_back(device)
        state[MUST_LOOK], state[REPEAT_AT] = 1, state[NEXT_SAMPLE]
        return False
    return _back_off(device)


def _back_off(device: Device) -> bool:
    state = device.state
    state[BACKOFFS] += 1
    state[REPEAT_AT] = state[NOW] + (max(state[RETRY], state[ROUND_TRIP]) << min(state[BACKOFFS], _LONGEST_BACKOFF))
    if state[BACKOFFS] > device.setup.limits.backoffs:
        give_up(device)
    return bool(state[OUTCOME] == RUNNING)


def deliver(device: Device, conduct: Conduct, sequence: int, input_index: int, note: Ints) -> bool:
    """A command lands. Returns whether it was taken, and not stale."""
    state = device.state
    if not conduct.on_command(device, sequence, input_index, note):
        state[STALE] += 1
        return False
    if sequence == state[SEQUENCE]:
        stop_waiting(device)
    elif state[SILENT_SINCE] != NEVER:
        state[SILENT_SINCE], state[BACKOFFS] = state[NOW], 0
        state[REPEAT_AT] = min(state[REPEAT_AT], state[NOW] + state[RETRY])
    return True


def halt(device: Device, sequence: int) -> None:
    """The table has no input for a reported cell."""
    if device.state[OUTCOME] == RUNNING:
        device.state[OUTCOME] = LEFT_STABILIZABLE_SET if sequence else START_NOT_STABILIZABLE


def fall_back(device: Device) -> None:
    device.state[FALLBACKS] += device.state[ADRIFT] != FALLEN_BACK
    hold(device, device.setup.fallback_input)
    device.state[ADRIFT] = FALLEN_BACK


def give_up(device: Device) -> None:
    """No controller answers, and silence must not be taken for "keep" for ever."""
    device.state[HELD], device.state[OUTCOME] = device.setup.fallback_input, NO_PEER
