"""A plan on the wire: runs of cells that have the same entry in the lazy table. See docs/protocol.md.

A node is `held * cells + cell`. Unpacked, a run is one number, and runs sort as their first nodes do:

    first node | length - 1 (11 bits) | input (12 bits) | covered (1 bit)
"""

from typing import NamedTuple

from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.protocol.bits import (
    CUT_OFF,
    code_length,
    get_bits,
    get_number,
    put_bits,
    unzigzag,
    zeros_ahead,
    zigzag,
)

LONGEST_RUN = 1 << 11
SHORTEST_RUN_BITS = 5
NODE_SHIFT, LENGTH_SHIFT = 24, 13
SYMBOL_MASK = (1 << LENGTH_SHIFT) - 1  # a symbol is an input and the flag
_OPENING_ORDER = 1  # of the code, for the step from one row's first index to the next row's


class Frame(NamedTuple):
    """The problem's sizes, and room for rows of digits: a node's are its held input and its cell's indices."""

    axes: int
    shape: Ints
    cells: int
    inputs: int
    digits: Ints  # of the last run's first node; then, for each, its value when a higher one last changed
    at: int  # where they begin in that array


def digit_room(axes: int) -> int:
    return 3 * (axes + 1)


def _input_bits(inputs: int) -> int:
    bits = 0
    while 1 << bits < inputs:
        bits += 1
    return bits


def _reset(frame: Frame) -> None:
    for place in range(2 * frame.axes + 2):
        frame.digits[frame.at + place] = 0
    frame.digits[frame.at] = -1


def _put(data: Ints, end: int, at: int, value: int, count: int) -> int:
    """Past the end, bits are only counted."""
    return put_bits(data, at, value, count) if at + count <= end else at + count


def _put_number(data: Ints, end: int, at: int, number: int, order: int) -> int:
    return _put(data, end, at, number + (1 << order), code_length(number, order))


def put_plan(frame: Frame, is_whole: bool, runs: Ints, count: int, data: Ints, end: int) -> int:
    """Returns the number of bits. If that is more than `end`, the data is of no use."""
    axes, digits, input_bits = frame.axes, frame.digits, _input_bits(frame.inputs)
    last, opening, fresh = frame.at, frame.at + axes + 1, frame.at + 2 * (axes + 1)
    _reset(frame)
    at, after, last_change = _put(data, end, 0, int(is_whole), 1), 0, 0
    for number in range(count):
        node = rest = runs[number] >> NODE_SHIFT
        for place in range(axes, 0, -1):
            higher = rest // frame.shape[place - 1]
            digits[fresh + place], rest = rest - higher * frame.shape[place - 1], higher
        digits[fresh], changed = rest, 0
        while changed < axes and digits[fresh + changed] == digits[last + changed]:
            changed += 1
        at = _put(data, end, at, 1, axes - changed + 1)
        at = _put_number(
            data, end, at, node - after if changed == axes else digits[fresh + changed] - digits[last + changed] - 1, 0
        )
        digits[last + changed] = digits[fresh + changed]
        for place in range(changed + 1, axes + 1):
            at = _put_number(data, end, at, zigzag(digits[fresh + place] - digits[opening + place]), _OPENING_ORDER)
            digits[last + place] = digits[opening + place] = digits[fresh + place]
        extra, input_index = runs[number] >> LENGTH_SHIFT & LONGEST_RUN - 1, (runs[number] & SYMBOL_MASK) >> 1
        at, after = _put_number(data, end, at, extra, 0), node + extra + 1
        covered = runs[number] & 1
        if input_index == rest:
            at = _put(data, end, at, covered << 1, 2)
        elif input_index == last_change:
            at = _put(data, end, at, covered << 2 | 2, 3)
        else:
            at, last_change = (
                _put(data, end, at, (covered << 2 | 3) << input_bits | input_index, 3 + input_bits),
                input_index,
            )
    return at


def get_runs(frame: Frame, data: Ints, size: int, runs: Ints, start: int, stop: int) -> int:
    """Unpack them from `start` on, and return where they end; CUT_OFF if they are malformed or do not end by `stop`."""
    _reset(frame)
    at, end, after, last_change = 1, 8 * size, 0, 0
    while at + zeros_ahead(data, end, at) < end:
        node, at = _get_node(frame, data, end, at, after)
        extra, at = get_number(data, end, at, 0)
        covered, at = get_bits(data, end, at, 1)
        changes, at = get_bits(data, end, at, 1)
        held = input_index = frame.digits[frame.at]
        if changes > 0:
            is_new, at = get_bits(data, end, at, 1)
            if is_new > 0:
                last_change, at = get_bits(data, end, at, _input_bits(frame.inputs))
            input_index = CUT_OFF if is_new == CUT_OFF else last_change
        if start == stop or node < after or changes == CUT_OFF or not 0 <= input_index < frame.inputs:
            return CUT_OFF
        after = node + extra + 1
        if extra >= LONGEST_RUN or after > (held + 1) * frame.cells:
            return CUT_OFF
        runs[start] = node << NODE_SHIFT | extra << LENGTH_SHIFT | input_index << 1 | covered
        start += 1
    return start


def _get_node(frame: Frame, data: Ints, end: int, at: int, after: int) -> tuple[int, int]:
    """A run's first node, which is negative if it is malformed, and the position after it."""
    digits, last, opening = frame.digits, frame.at, frame.at + frame.axes + 1
    zeros = zeros_ahead(data, end, at)
    changed = frame.axes - zeros
    if changed < 0 or (digits[last] < 0 and changed > 0):
        return CUT_OFF, end
    step, at = get_number(data, end, at + zeros + 1, 0)
    digits[last + changed] += step + (1 if zeros else after - _node(frame))
    for place in range(changed + 1, frame.axes + 1):
        step, at = get_number(data, end, at, _OPENING_ORDER)
        digits[opening + place] += unzigzag(step)
        digits[last + place] = digits[opening + place]
    return _node(frame), at


def _node(frame: Frame) -> int:
    """That the digits stand for; negative if one is out of its range."""
    node: int = frame.digits[frame.at]
    if node >= frame.inputs:
        return CUT_OFF
    for axis in range(frame.axes):
        if not 0 <= frame.digits[frame.at + axis + 1] < frame.shape[axis]:
            return CUT_OFF
        node = node * frame.shape[axis] + frame.digits[frame.at + axis + 1]
    return node


def symbol_at(runs: Ints, start: int, stop: int, node: int) -> int:
    """Of the run that has this node; negative if none does."""
    low, high = start, stop
    while low < high:
        middle = (low + high) >> 1
        if runs[middle] >> NODE_SHIFT <= node:
            low = middle + 1
        else:
            high = middle
    if low == start or node - (runs[low - 1] >> NODE_SHIFT) > runs[low - 1] >> LENGTH_SHIFT & LONGEST_RUN - 1:
        return CUT_OFF
    symbol: int = runs[low - 1] & SYMBOL_MASK
    return symbol
