"""A hold region on the wire: boxes of cells, as a stream of Exp-Golomb numbers. See docs/protocol.md.

Unpacked, a box is its first and its last index on each axis.
"""

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.protocol.bits import CUT_OFF, code_length, get_number, put_number, unzigzag, zeros_ahead, zigzag

STEP_ORDER, EXTENT_ORDER = 2, 0  # of the code: for the step from the last box's first index, and for an extent
MAX_REGION_BYTES = 255
MAX_REGION_INDICES = 2 * (8 * MAX_REGION_BYTES // (STEP_ORDER + EXTENT_ORDER + 2) + 1)


def put_box(data: Ints, at: int, end: int, axes: int, box: Ints, previous: Ints) -> int:
    """Append a box if it fits before `end`, and return the position after it. `previous` has the last first indices."""
    after = at
    for axis in range(axes):
        first, last = box[2 * axis], box[2 * axis + 1]
        after += code_length(zigzag(first - previous[axis]), STEP_ORDER) + code_length(last - first, EXTENT_ORDER)
    for axis in range(axes if after <= end else 0):
        first, last = box[2 * axis], box[2 * axis + 1]
        at = put_number(
            data, put_number(data, at, zigzag(first - previous[axis]), STEP_ORDER), last - first, EXTENT_ORDER
        )
        previous[axis] = first
    return at


def get_boxes(data: Ints, size: int, axes: int, shape: Ints, boxes: Ints, start: int) -> int:
    """Unpack them from `start` on, and return where they end; CUT_OFF unless `data` is whole boxes within the grid."""
    at, end, filled = 0, 8 * size, start
    while at + zeros_ahead(data, end, at) < end:
        for axis in range(axes):
            step, at = get_number(data, end, at, STEP_ORDER)
            extent, at = get_number(data, end, at, EXTENT_ORDER)
            first = unzigzag(step) + (boxes[filled - 2 * axes] if filled - start >= 2 * axes else 0)
            if min(step, extent) == CUT_OFF or not 0 <= first < shape[axis] - extent:
                return CUT_OFF
            boxes[filled], boxes[filled + 1] = first, first + extent
            filled += 2
    return filled
