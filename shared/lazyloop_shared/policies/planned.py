"""`planned`: an answer carries the next part of the lazy table, and the device changes its input by itself.

At each event, either a plan on board covers the next `ahead` events, or the device asks for one that does. So the
loop is lazy's as long as each answer comes within `ahead` events.
"""

import numpy as np

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.memory import (
    ADRIFT,
    EVENT_AT,
    EVENT_CELL,
    EVENT_HELD,
    EVENTS,
    FALLEN_BACK,
    HELD,
    NEVER,
    NEXT_SAMPLE,
    NOTE_SIZE,
    NOW,
    ON_COURSE,
    OUT_OF_PLAN,
    SHORT_PLANS,
    STEPS,
    TICKS,
    Device,
    Setup,
    hold,
    stop_waiting,
)
from lazyloop_shared.policies.paper import LAZY
from lazyloop_shared.policies.plan_search import new_planner, write_plan
from lazyloop_shared.policies.policy import Boxes, Conduct, Look, Needs, Policy
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.problem.schema import MAX_STATES
from lazyloop_shared.protocol.bits import CUT_OFF
from lazyloop_shared.protocol.plan import (
    LENGTH_SHIFT,
    LONGEST_RUN,
    NODE_SHIFT,
    SHORTEST_RUN_BITS,
    Frame,
    digit_room,
    get_runs,
    symbol_at,
)
from lazyloop_shared.protocol.wire import MAX_COMMAND, payload_limit

# The entries of a plan's note. After the room for its runs is the room that unpacking needs.
IS_WHOLE, _SEQUENCE, _NEEDED_AT, RUNS = range(1, 5)
_DIGITS = digit_room(MAX_STATES)
_SPARE_PLANS = 3  # beside the one per event ahead that the promise needs


def default_payload(ahead: int) -> int:
    """What a plant can reach grows with the events ahead, and a plan should last for some more."""
    return min(MAX_COMMAND, 512 * ahead)


def _needs(ahead: int, max_payload: int | None) -> Needs:
    payload = max(1, payload_limit(default_payload(ahead) if max_payload is None else max_payload, 2))
    return Needs(ahead, payload, RUNS + _DIGITS + 8 * payload // SHORTEST_RUN_BITS, ahead + _SPARE_PLANS)


def _unpack(setup: Setup, data: Ints, size: int, note: Ints) -> bool:
    frame = Frame(setup.axes, setup.shape, setup.cells, setup.inputs, note, setup.note_size - _DIGITS)
    note[IS_WHOLE] = data[0] >> 7 if size else 0
    note[NOTE_SIZE] = get_runs(frame, data, size, note, RUNS, setup.note_size - _DIGITS)
    return bool(note[NOTE_SIZE] != CUT_OFF)


def _consult(device: Device, held: int) -> int:
    """The symbol for the latest event's cell, from a plan that covers it if any does; negative if no plan has it."""
    setup, notes, found = device.setup, device.notes, -1
    node = held * setup.cells + device.state[EVENT_CELL]
    for number in range(setup.note_count):
        plan = number * setup.note_size
        if notes[plan + NOTE_SIZE]:
            found = max(found, symbol_at(notes, plan + RUNS, plan + notes[plan + NOTE_SIZE], node))
            if found >= 0 and found & 1:
                notes[plan + _NEEDED_AT] = device.state[EVENTS] - 1
                break
    return found


def _follow_plans(device: Device) -> bool:
    """Take the input for the latest event if a plan has it, and return whether the events ahead are covered."""
    state = device.state
    symbol = _consult(device, state[EVENT_HELD])
    # After a fallback, whatever the table does in this cell leads on.
    for held in range(device.setup.inputs if state[ADRIFT] == FALLEN_BACK else 0):
        symbol = _consult(device, held) if symbol < 0 else symbol
    if symbol < 0:
        state[ADRIFT] = max(state[ADRIFT], OUT_OF_PLAN)
        return False
    hold(device, symbol >> 1)
    if symbol & 1:
        stop_waiting(device)
    return bool(symbol & 1)


def _on_event(device: Device) -> bool:
    if device.state[STEPS] == 0:
        device.state[NEXT_SAMPLE] = NEVER  # the clock starts with the first plan
    return not _follow_plans(device)


def _on_command(device: Device, sequence: int, input_index: int, note: Ints) -> bool:
    state = device.state
    if not _keep(device, sequence, note):
        return False
    state[SHORT_PLANS] += not note[IS_WHOLE]
    if state[NEXT_SAMPLE] == NEVER:
        state[NEXT_SAMPLE], state[EVENT_AT] = state[NOW] + TICKS, state[NOW]
    # Where every sample is an event, a late plan waits for the next one, so that the plant moves by whole edges.
    may_change = state[NOW] == state[EVENT_AT] or device.setup.rule.radius > 0
    if sequence == state[EVENTS] - 1:
        if may_change:
            hold(device, input_index)
    elif state[ADRIFT] == ON_COURSE:
        # After a fallback, the input may be that for another held one, and so differ from this plan's.
        symbol = _consult(device, state[EVENT_HELD])
        if symbol >= 0 and (may_change or symbol >> 1 == state[HELD]):
            _follow_plans(device)
    elif may_change:
        _follow_plans(device)
    return True


def _keep(device: Device, sequence: int, note: Ints) -> bool:
    """In the place of the plan that was needed longest ago. False if it is on board, or older than all that are."""
    setup, notes = device.setup, device.notes
    place, oldest = -1, sequence
    for number in range(setup.note_count):
        plan = number * setup.note_size
        needed_at = notes[plan + _NEEDED_AT] if notes[plan + NOTE_SIZE] else -1
        if needed_at >= 0 and notes[plan + _SEQUENCE] == sequence:
            return False
        if needed_at < oldest:
            place, oldest = plan, needed_at
    if place < 0:
        return False
    for at in range(note[NOTE_SIZE]):
        notes[place + at] = note[at]
    notes[place + _SEQUENCE] = notes[place + _NEEDED_AT] = sequence
    return True


def _boxes(problem: Problem, cell: int, note: Ints) -> Boxes:
    """The cells of the plan's covered nodes, under any held input, as pieces of rows."""
    grid, runs = problem.grid, [run for run in note[RUNS:] if run & 1]
    spans = [(run >> NODE_SHIFT, run >> LENGTH_SHIFT & LONGEST_RUN - 1) for run in runs]
    cells = np.unique([first % grid.size + step for first, extra in spans for step in range(extra + 1)]).astype(int)
    opens = (np.diff(cells, prepend=-2) != 1) | (cells % grid.shape[-1] == 0)
    ends = grid.indices(cells[opens]), grid.indices(cells[np.roll(opens, -1)])
    boxes: Boxes = np.stack(ends, axis=2).tolist()
    return boxes


PLANNED = Policy(
    "planned",
    LAZY.recipe,
    Look("#6a3d9a", "P", (0, (3, 1, 1, 1, 1, 1))),
    attach=write_plan,
    workspace=new_planner,
    conduct=Conduct(2, _unpack, _on_event, _on_command, acts_alone=True),
    needs=_needs,
    silent_in=_boxes,
)
