"""Names for array types, and small helpers for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float64, except for the bonds and tables of mixed precision
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]

CACHE_LINE = 64  # bytes
WHOLE_IN_SINGLE = 2**24  # float32 counts exactly up to here, so no table in it may have more rows


def float_type(is_single: bool) -> type[np.floating[Any]]:
    return np.float32 if is_single else np.float64


def aligned_copy(array: Floats, is_single: bool = False) -> Floats:
    """Copy a table so that no vector load from it straddles two cache lines."""
    storage = np.empty(array.size + CACHE_LINE, float_type(is_single))
    start = (-storage.ctypes.data % CACHE_LINE) // storage.itemsize
    copy = storage[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


def evenly(values: Ints, most: int) -> Ints:
    """Return at most so many of the values, at even steps."""
    size = min(most, len(values))
    return values[np.arange(size) * len(values) // max(size, 1)]
