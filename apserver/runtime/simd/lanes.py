"""Operations on `Vec`. Offsets count elements of the flattened array; nothing checks bounds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import (
    DOUBLE,
    INT32,
    INT64,
    LANES,
    VECTOR,
    Index,
    Vec,
    builder,
    call_llvm,
    shuffle,
    spread,
)

Vec3 = tuple[Vec, Vec, Vec]
Vec4 = tuple[Vec, Vec, Vec, Vec]
Number = Vec | float

# Row b lists the lanes whose bit is set in b. A table is as fast as AVX-512's compress
# instruction and works on every CPU.
SET_LANES = np.array(
    [sorted(range(LANES), key=lambda lane: not bits >> lane & 1) for bits in range(256)], np.int8
)


@helper
def aligned_empty(count: int) -> Floats:
    """Allocate floats that start on a cache line."""
    storage = np.empty(count + LANES)
    start = (-np.int64(storage.ctypes.data) % 64) // 8
    return storage[start : start + count]


@helper
def aligned_zeros(count: int) -> Floats:
    values = aligned_empty(count)
    for k in range(count):
        values[k] = 0.0
    return values


@traced
def splat(value: Number) -> Vec:
    return Vec.of(value)


@traced
def load(array: Any, offset: int) -> Vec:
    """Return eight consecutive elements; integers are converted."""
    values = array.read(offset, LANES)
    return Vec(values if array.element == DOUBLE else builder().sitofp(values, VECTOR))


@traced
def element(array: Any, offset: int) -> Vec:
    """Return one float of an array in every lane."""
    return array[offset]


@traced
def store(array: Any, offset: int, value: Number) -> None:
    """Write eight consecutive elements; an integer array gets the values truncated."""
    values = Vec.of(value).value
    if array.element != DOUBLE:
        values = builder().fptosi(values, ir.VectorType(array.element, LANES))
    array.write(offset, values)


@traced
def add_to(array: Any, offset: int, value: Vec) -> None:
    store(array, offset, load(array, offset) + value)


@traced
def load3(array: Any, offset: int) -> Vec3:
    """Return three consecutive vectors, such as x, y and z."""
    return load(array, offset), load(array, offset + LANES), load(array, offset + 2 * LANES)


@traced
def sqrt(x: Vec) -> Vec:
    return Vec(call_llvm("llvm.sqrt.v8f64", VECTOR, x.value))


@traced
def nearest_integer(x: Vec) -> Vec:
    return Vec(call_llvm("llvm.rint.v8f64", VECTOR, x.value))


@traced
def truncate(x: Vec) -> Vec:
    """Round towards zero, for |x| < 2³¹."""
    whole = builder().fptosi(x.value, ir.VectorType(INT32, LANES))
    return Vec(builder().sitofp(whole, VECTOR))


@traced
def if_below(x: Number, limit: Number, then: Number, otherwise: Number) -> Vec:
    below = builder().fcmp_ordered("<", Vec.of(x).value, Vec.of(limit).value)
    return Vec(builder().select(below, Vec.of(then).value, Vec.of(otherwise).value))


@traced
def minimum(x: Number, limit: Number) -> Vec:
    """Return the lesser value, or `limit` where x is NaN."""
    return if_below(x, limit, x, limit)


@traced
def maximum(x: Number, limit: Number) -> Vec:
    """Return the greater value, or `limit` where x is NaN."""
    return if_below(limit, x, x, limit)


@traced
def lanes_below(x: Number, limit: Number) -> int:
    """Return a mask with bit k set where lane k of x is below the limit."""
    below = builder().fcmp_ordered("<", Vec.of(x).value, Vec.of(limit).value)
    mask: Any = Index(builder().zext(builder().bitcast(below, ir.IntType(LANES)), INT64))
    return mask


@traced
def dot(a: Sequence[Vec], b: Sequence[Vec]) -> Vec:
    """Return Σ_k a_k b_k in each lane."""
    result = a[0] * b[0]
    for left, right in zip(a[1:], b[1:], strict=True):
        result += left * right
    return result


@traced
def difference(a: Vec3, b: Sequence[Number]) -> Vec3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def _fold(x: Vec, combine: Any) -> ir.Value:
    for step in (4, 2, 1):
        x = combine(x, Vec(shuffle(x.value, x.value, [lane ^ step for lane in range(LANES)])))
    return builder().extract_element(x.value, INT32(0))


@traced
def total(x: Vec) -> float:
    return _fold(x, Vec.__add__)


@traced
def least(x: Vec) -> float:
    return _fold(x, minimum)


@traced
def greatest(x: Vec) -> float:
    return _fold(x, maximum)


@traced
def append_lanes(indices: Any, count: int, mask: int, first: int, set_lanes: Any) -> int:
    """Append first + k for each bit k of the mask to an int32 list, and return its new length.

    Always writes eight entries, so the list needs that much room. Pass `SET_LANES` last.
    """
    lanes = builder().zext(set_lanes.read(mask * LANES, LANES), ir.VectorType(INT32, LANES))
    start = spread(builder().trunc(Index.of(first).value, INT32))
    indices.write(count, builder().add(lanes, start))
    added: Any = Index(call_llvm("llvm.ctpop.i64", INT64, Index.of(mask).value))
    return count + added


@traced
def _copy_lanes(target: Any, to: int, source: Any, start: int) -> None:
    target.write(to, source.read(start, LANES))


@inner
def append_all(indices: Ints, count: int, source: Ints, start: int, stop: int) -> int:
    """Append source[start:stop] and return the new length. Both need room for eight more."""
    for at in range(start, stop, LANES):
        _copy_lanes(indices, count + at - start, source, at)
    return count + stop - start


def _interleave(rows: Sequence[ir.Value], step: int) -> list[ir.Value]:
    """Swap the off-diagonal `step`-wide blocks between rows that are `step` apart."""
    low = [k + (LANES - step if k & step else 0) for k in range(LANES)]
    high = [k + (LANES if k & step else step) for k in range(LANES)]
    return [
        shuffle(rows[k - step], rows[k], high)
        if k & step
        else shuffle(rows[k], rows[k + step], low)
        for k in range(len(rows))
    ]


def forget_loads() -> None:
    """Make the compiler read memory again, where keeping values would overflow the registers."""
    builder().asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


def transpose(rows: Sequence[Vec]) -> list[Vec]:
    """Transpose eight vectors. For traced functions only."""
    values = [row.value for row in rows]
    for step in (1, 2, 4):
        values = _interleave(values, step)
    return [Vec(value) for value in values]


def _read_records(array: Any, offsets: Sequence[int]) -> Vec4:
    records = [array.read(offset, 4) for offset in offsets]
    rows = [shuffle(records[k], records[k + 4], range(LANES)) for k in range(4)]
    a, b, c, d = _interleave(_interleave(rows, 1), 2)
    return Vec(a), Vec(b), Vec(c), Vec(d)


def _as_records(columns: Sequence[Number]) -> list[ir.Value]:
    rows = _interleave(_interleave([Vec.of(column).value for column in columns], 2), 1)
    return [shuffle(row, row, range(half, half + 4)) for half in (0, 4) for row in rows]


@traced
def gather4(records: Any, indices: Any, at: int) -> Vec4:
    """Return the four columns of rows indices[at : at + 8] of an (n, 4) array.

    Loads and shuffles beat the CPUs' gather instructions.
    """
    return _read_records(records, [indices[at + lane] * 4 for lane in range(LANES)])


@traced
def gather4_from(array: Any, offsets: Any, at: int, shift: int) -> Vec4:
    """Like `gather4`, for records that start at offsets[at + lane] + shift."""
    return _read_records(array, [offsets[at + lane] + shift for lane in range(LANES)])


@traced
def scatter_add4(records: Any, indices: Any, at: int, columns: Sequence[Number]) -> None:
    """Add four columns to rows indices[at : at + 8] of an (n, 4) array. Rows may repeat."""
    offsets = [indices[at + lane] * 4 for lane in range(LANES)]
    for offset, record in zip(offsets, _as_records(columns), strict=True):
        records.write(offset, builder().fadd(records.read(offset, 4), record))


@traced
def load_rows4(records: Any, row: int) -> Vec4:
    """Return the four columns of eight consecutive rows of an (n, 4) array."""
    return _read_records(records, [(row + lane) * 4 for lane in range(LANES)])


@traced
def store_rows4(records: Any, row: int, columns: Sequence[Number]) -> None:
    for lane, record in enumerate(_as_records(columns)):
        records.write((row + lane) * 4, record)


@traced
def gather(array: Any, indices: Any, at: int) -> Vec:
    """Return array[indices[at : at + 8]]."""
    result = ir.Constant(VECTOR, ir.Undefined)
    for lane in range(LANES):
        result = builder().insert_element(result, array.read(indices[at + lane]), INT32(lane))
    return Vec(result)


@traced
def scatter_add(array: Any, indices: Any, at: int, values: Vec) -> None:
    """Add the lanes to array[indices[at : at + 8]]. Indices may repeat."""
    for lane, index in enumerate([indices[at + lane] for lane in range(LANES)]):
        value = builder().extract_element(values.value, INT32(lane))
        array.write(index, builder().fadd(array.read(index), value))
