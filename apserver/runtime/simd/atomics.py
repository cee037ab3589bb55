"""Sums that many threads or processes add to, with a result that timing cannot change.

Each term is first rounded to a multiple of `QUANTUM`. Sums of such multiples are exact in
float64 while they stay below 2⁵³ quanta (512 eV or eV/Å), so their order does not matter. Beyond
that they round like any other sum.
"""

from typing import Any, cast

from apserver.runtime.arrays import Ints
from apserver.runtime.jit import inner
from apserver.runtime.simd.lanes import Number, nearest_integer
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import DOUBLE, INT32, INT64, Index, Vec, builder

QUANTUM = 2.0**-44  # 5.7e-14


@traced
def quantise(x: Number, quantum: Number) -> Vec:
    """Round to a multiple of `quantum`, a power of two."""
    return nearest_integer(Vec.of(x) * (1.0 / quantum)) * quantum


@traced
def atomic_add(array: Any, offset: int, value: float) -> None:
    """Add a quantised term to one element. It takes no lock, so a killed process blocks no one."""
    term = builder().extract_element(quantise(value, QUANTUM).value, INT32(0))
    builder().atomic_rmw("fadd", array.address(offset, DOUBLE), term, "monotonic")


@traced
def _was_locked(locks: Any, index: int) -> int:
    previous = builder().atomic_rmw("xchg", locks.address(index, INT32), INT32(1), "acquire")
    return cast(int, builder().zext(previous, INT64))


@inner
def lock(locks: Ints, index: int) -> None:
    """Spin for an int32 lock. For threads only, and for a few instructions' time."""
    while _was_locked(locks, index):
        pass


@traced
def unlock(locks: Any, index: int) -> None:
    builder().store_atomic(INT32(0), locks.address(index, INT32), "release", 4)


@traced
def fetch(cells: Any, index: int) -> int:
    """Read an int64. All threads see the accesses of these three functions in one order."""
    return cast(int, builder().load_atomic(cells.address(index, INT64), "seq_cst", 8, typ=INT64))


@traced
def exchange(cells: Any, index: int, value: int) -> int:
    """Write an int64, and return what it was."""
    address = cells.address(index, INT64)
    return cast(int, builder().atomic_rmw("xchg", address, Index.of(value).value, "seq_cst"))


@traced
def increase(cells: Any, index: int, by: int) -> None:
    builder().atomic_rmw("add", cells.address(index, INT64), Index.of(by).value, "seq_cst")
