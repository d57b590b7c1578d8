"""Array type names, and the choice of an index type."""

from array import array
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def index_type(largest: int) -> type[np.signedinteger[Any]]:
    """The narrowest type that fits. Signed, because Numba turns mixed signedness into floats."""
    return np.int16 if largest < 2**15 else np.int32 if largest < 2**31 else np.int64


def plain_array(numbers: Iterable[int]) -> Ints:
    """For interpreted kernel code: its entries are Python's own integers, which are quicker than NumPy's."""
    return cast(Ints, array("q", numbers))
