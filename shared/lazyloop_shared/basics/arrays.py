"""Array type names, and the choice of an index type."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def index_type(largest: int) -> type[np.signedinteger[Any]]:
    """The narrowest type that fits. Signed, because Numba turns mixed signedness into floats."""
    return np.int16 if largest < 2**15 else np.int32 if largest < 2**31 else np.int64
