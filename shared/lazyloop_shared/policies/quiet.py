"""`quiet`: the lazy table, and with each command a hold region in which the device need not report."""

import numpy as np

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.hold_regions import new_maker, write_region
from lazyloop_shared.policies.memory import EVENT_CELL, NOTE_SIZE, Device
from lazyloop_shared.policies.paper import LAZY
from lazyloop_shared.policies.policy import Boxes, Conduct, Look, Needs, Policy, obey_newest
from lazyloop_shared.problem.model import Problem


def _is_outside_region(device: Device) -> bool:
    setup, region = device.setup, device.notes
    box = 1
    while box < region[NOTE_SIZE]:
        axis, rest = setup.axes - 1, device.state[EVENT_CELL]
        while axis >= 0 and region[box + 2 * axis] <= rest % setup.shape[axis] <= region[box + 2 * axis + 1]:
            axis, rest = axis - 1, rest // setup.shape[axis]
        if axis < 0:
            return False
        box += 2 * setup.axes
    return True


def _obey_with_region(device: Device, sequence: int, input_index: int, region: Ints) -> bool:
    if not obey_newest(device, sequence, input_index, region):
        return False
    for at in range(region[NOTE_SIZE]):
        device.notes[at] = region[at]
    return True


def _boxes(problem: Problem, cell: int, region: Ints) -> Boxes:
    boxes: Boxes = np.reshape(region[1:], (-1, len(problem.states), 2)).tolist()
    return boxes


QUIET = Policy(
    "quiet",
    LAZY.recipe,
    Look("#009e73", "^", (0, (1, 1.5))),
    attach=write_region,
    workspace=new_maker,
    conduct=Conduct(on_event=_is_outside_region, on_command=_obey_with_region),
    needs=lambda ahead, max_payload: Needs(note_count=1),
    silent_in=_boxes,
)
