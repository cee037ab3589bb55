"""Names for array types, and small helpers for arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float64, except for the bonds and tables of mixed precision
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
Array = NDArray[Any]

DENSE = 16  # entries of a table for each key, up to which it is used in place of a search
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


def index_in(keys: Ints, values: Ints) -> Ints:
    """Return the place of each value among distinct keys, or -1. Negative keys match nothing.

    Where each key is its own place, the result may be `values` itself.
    """
    places, span = np.arange(len(keys), dtype=np.int32), int(keys.max(initial=0)) + 1
    if np.array_equal(keys, places) and values.max(initial=0) < len(keys):
        return values
    if span <= DENSE * len(keys):
        table = np.full(span + 1, -1, np.int32)
        table[keys[keys >= 0]] = places[keys >= 0]
        return table.take(np.minimum(values, span))
    order = np.append(np.argsort(keys), -1).astype(np.int32)
    at = np.searchsorted(keys[order[:-1]], values)
    is_there = (np.append(keys, -1)[order[at]] == values) & (values >= 0)
    return np.where(is_there, order[at], np.int32(-1))
