"""The file layout of tables and cache entries: a JSON header, plain arrays and a checksum.

    magic (8 bytes) | version (u32) | header length (u32) | header | arrays | CRC-32 of all before (u32)

Numbers are little-endian. The header and each array are padded to a multiple of 8 bytes.
"""

import json
import math
import os
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.basics.files import replacing
from lazyloop_shared.basics.ownership import Kind

MAGIC = b"\x89LAZYLP\n"
FORMAT_VERSION = 2  # in version 1, a table file had all three tables, and a list of moves for each pair
_PREFIX = struct.Struct("<8sII")
_TYPES = ("|i1", "|u1", "<i2", "<i4", "<i8", "<f8")

Arrays = Mapping[str, NDArray[Any]]


def write_container(path: Path, content: Mapping[str, Any], arrays: Arrays) -> None:
    layout = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    header = json.dumps({"content": content, "arrays": layout}, allow_nan=False).encode()
    parts: list[Any] = [header, *(np.ascontiguousarray(array).ravel().view(np.uint8).data for array in arrays.values())]
    prefix = _PREFIX.pack(MAGIC, FORMAT_VERSION, len(header))
    checksum = zlib.crc32(prefix)
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(prefix)
        for part in parts:
            for piece in (part, bytes(-len(part) % 8)):
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
        file.write(checksum.to_bytes(4, "little"))


def is_container(path: Path) -> bool:
    """Whether the file starts like one, even if damaged or cut off there."""
    if not os.path.isfile(path):  # a look into a pipe would use up its text
        return False
    try:
        with path.open("rb") as file:
            start = file.read(len(MAGIC))
    except OSError:
        return False
    return len(start) > 1 and sum(a != b for a, b in zip(start, MAGIC, strict=False)) <= len(start) // 4


def read_container(path: Path) -> tuple[dict[str, Any], Arrays]:
    try:
        data = np.fromfile(path, np.uint8)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}.") from None
    if len(data) < _PREFIX.size + 4:
        raise InputError("the file is cut off. Build it again.")
    magic, version, header_length = _PREFIX.unpack_from(data.data)
    if magic != MAGIC:
        raise InputError("it is not a table file, or its first bytes are damaged.")
    if zlib.crc32(data[:-4].data) != int.from_bytes(data[-4:].tobytes(), "little"):
        raise InputError("the file is damaged or cut off: its checksum does not match. Build it again.")
    if not 1 <= version <= FORMAT_VERSION:
        raise InputError(f"it has format version {version}; this lazyloop reads up to {FORMAT_VERSION}. Upgrade it.")
    try:
        return _unpack(data[_PREFIX.size : -4], header_length)
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
        raise InputError(f"its header does not describe its contents ({error}).") from None


def _unpack(data: NDArray[np.uint8], header_length: int) -> tuple[dict[str, Any], Arrays]:
    header = json.loads(data[:header_length].tobytes())
    arrays, end = {}, header_length
    for name, dtype, shape in header["arrays"]:
        if dtype not in _TYPES or not all(type(n) is int and n >= 0 for n in shape):
            raise ValueError(f"array {name!r} has a bad type or shape")
        start = end + -end % 8
        end = start + math.prod(shape) * np.dtype(dtype).itemsize
        arrays[name] = data[start:end].view(dtype).reshape(shape)
    return dict(header["content"]), arrays


def refuse_to_replace_other_file(path: Path) -> None:
    """A slip of the keyboard must not put tables in the place of a problem file."""
    Kind("a table file", is_container).check(path, "Choose another name, such as tables.llt")
