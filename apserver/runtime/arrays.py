"""Names for array types, and small helpers for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # always float64
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]

CACHE_LINE = 64  # bytes


def aligned_copy(array: Floats) -> Floats:
    """Copy a table so that no vector load from it straddles two cache lines."""
    storage = np.empty(array.size + CACHE_LINE // 8)
    start = (-storage.ctypes.data % CACHE_LINE) // 8
    copy = storage[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


def evenly(values: Ints, most: int) -> Ints:
    """Return at most so many of the values, at even steps."""
    size = min(most, len(values))
    return values[np.arange(size) * len(values) // max(size, 1)]
