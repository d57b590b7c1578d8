"""A device of protocol version 1 obeys the newest command, and reports each event outside its hold region."""

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.memory import EVENT_CELL, NOTE_SIZE, Device, Setup, obey_newest
from lazyloop_shared.problem.schema import MAX_STATES
from lazyloop_shared.protocol.bits import CUT_OFF
from lazyloop_shared.protocol.region import MAX_REGION_INDICES, get_boxes

_INDICES = 1 + MAX_REGION_INDICES  # behind the boxes is room for those of the event's cell
REGION_NOTE = _INDICES + MAX_STATES


def unpack_region(setup: Setup, data: Ints, size: int, note: Ints) -> bool:
    note[NOTE_SIZE] = get_boxes(data, size, setup.axes, setup.shape, note, 1)
    return bool(note[NOTE_SIZE] != CUT_OFF)


def is_outside_region(device: Device) -> bool:
    setup, region, rest = device.setup, device.notes, device.state[EVENT_CELL]
    if region[NOTE_SIZE] <= 1:
        return True
    for axis in range(setup.axes - 1, -1, -1):
        region[_INDICES + axis], rest = rest % setup.shape[axis], rest // setup.shape[axis]
    box = 1
    while box < region[NOTE_SIZE]:
        is_inside = True
        for axis in range(setup.axes):
            is_inside &= bool(region[box + 2 * axis] <= region[_INDICES + axis] <= region[box + 2 * axis + 1])
        if is_inside:
            return False
        box += 2 * setup.axes
    return True


def obey_with_region(device: Device, sequence: int, input_index: int, region: Ints) -> bool:
    if not obey_newest(device, sequence, input_index):
        return False
    for at in range(region[NOTE_SIZE]):
        device.notes[at] = region[at]
    return True
