"""Hold regions as docs/protocol.md describes them, on strings of bits: the reference for the kernels and the C code."""

import itertools
from collections.abc import Iterator, Sequence

STEP_ORDER, EXTENT_ORDER = 2, 0  # of the code: for the step from the last box's first index, and for an extent
MAX_REGION_BYTES = 255

Region = Sequence[Sequence[Sequence[int]]]  # for each box and axis, the first and the last index


def zigzag(difference: int) -> int:
    return 2 * difference if difference >= 0 else -2 * difference - 1


def code_length(number: int, order: int) -> int:
    length = order + 1
    number = (number >> order) + 1
    while number > 1:
        number >>= 1
        length += 2
    return length


def encode_region(region: Region) -> bytes:
    bits = ""
    for number, box in enumerate(region):
        for axis, (first, last) in enumerate(box):
            previous = region[number - 1][axis][0] if number else 0
            for value, order in ((zigzag(first - previous), STEP_ORDER), (last - first, EXTENT_ORDER)):
                bits += format(value + (1 << order), f"0{code_length(value, order)}b")
    bits += "0" * (-len(bits) % 8)
    return int(bits or "0", 2).to_bytes(len(bits) // 8, "big")


def decode_region(data: bytes, shape: Sequence[int]) -> Region:
    """Raises ValueError unless `data` is whole boxes within the grid."""
    numbers = list(_numbers(data))
    if len(numbers) % (2 * len(shape)):
        raise ValueError("its region ends inside a box")
    region, firsts = [], [0] * len(shape)
    for at in range(0, len(numbers), 2 * len(shape)):
        box = []
        for axis, cells in enumerate(shape):
            step, extent = numbers[at + 2 * axis : at + 2 * axis + 2]
            firsts[axis] += -(step + 1) // 2 if step % 2 else step // 2
            if not 0 <= firsts[axis] < cells - extent:
                raise ValueError("its region leaves the grid")
            box.append((firsts[axis], firsts[axis] + extent))
        region.append(box)
    return region


def _numbers(data: bytes) -> Iterator[int]:
    bits, at = "".join(f"{byte:08b}" for byte in data), 0
    for order in itertools.cycle((STEP_ORDER, EXTENT_ORDER)):
        if (one := bits.find("1", at)) < 0:
            return
        at = one + (one - at) + order + 1
        if at > len(bits):
            raise ValueError("its region ends inside a number")
        yield int(bits[one:at], 2) - (1 << order)


def contains(region: Region, indices: Sequence[float]) -> bool:
    return any(all(a <= i <= b for (a, b), i in zip(box, indices, strict=True)) for box in region)
