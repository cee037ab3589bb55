"""Move data between the lanes of vectors and records of four floats, such as x, y, z and one more.

Loads and shuffles beat the CPUs' gather instructions. Each function takes as many records as its
vectors have lanes.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from apserver.runtime.simd.cpu import native_lanes
from apserver.runtime.simd.lanes import Number, Vec4, splat_as
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import (
    INT32,
    LANES,
    SINGLE,
    Vec,
    VectorForm,
    builder,
    form_of,
    shuffle,
)


def _interleave(rows: Sequence[ir.Value], step: int) -> list[ir.Value]:
    """Swap the off-diagonal `step`-wide blocks between rows that are `step` apart."""
    lanes = rows[0].type.count
    low = [k + (lanes - step if k & step else 0) for k in range(lanes)]
    high = [k + (lanes if k & step else step) for k in range(lanes)]
    return [
        shuffle(rows[k - step], rows[k], high)
        if k & step
        else shuffle(rows[k], rows[k + step], low)
        for k in range(len(rows))
    ]


def _transpose_fours(rows: Sequence[ir.Value]) -> list[ir.Value]:
    """Transpose each block of four rows and four lanes, by shuffles that are one instruction."""
    lanes = rows[0].type.count
    if rows[0].type.element != SINGLE:
        return _interleave(_interleave(rows, 1), 2)
    low = [k // 4 * 4 + k % 4 // 2 + k % 2 * lanes for k in range(lanes)]
    zipped = [
        shuffle(rows[k & ~1], rows[k | 1], [pick + 2 * (k & 1) for pick in low])
        for k in range(len(rows))
    ]
    found = _interleave(zipped, 2)
    return [found[first + k] for first in range(0, len(rows), 4) for k in (0, 2, 1, 3)]


def transpose(rows: Sequence[Vec]) -> list[Vec]:
    """Transpose as many vectors as each has lanes. For traced functions only."""
    values = _transpose_fours([row.value for row in rows])
    for step in (4, 8):
        values = _interleave(values, step) if step < len(rows) else values
    return [Vec(value) for value in values]


@traced
def transpose_indices(target: Any, to: int, source: Any, starts: Sequence[int], at: int) -> None:
    """Write eight rows of eight int32. Row k has element at + k of the list at each start."""
    floats = ir.VectorType(SINGLE, LANES)
    lists = [Vec(builder().bitcast(source.read(start + at, LANES), floats)) for start in starts]
    for k, row in enumerate(transpose(lists)):
        target.write(to + k * LANES, builder().bitcast(row.value, ir.VectorType(INT32, LANES)))


def _joined(parts: Sequence[ir.Value]) -> ir.Value:
    if len(parts) == 1:
        return parts[0]
    first, second = _joined(parts[: len(parts) // 2]), _joined(parts[len(parts) // 2 :])
    return shuffle(first, second, range(2 * first.type.count))


def _read_in_halves(array: Any, offsets: Sequence[int]) -> Vec4:
    """With AVX2, a load can fill half of a register, which saves the slow shuffles across it."""
    columns = []
    for half in 0, 2:
        parts = [array.read(offset + half, 2) for offset in offsets]
        columns += _interleave([_joined(parts[0::2]), _joined(parts[1::2])], 1)
    return Vec(columns[0]), Vec(columns[1]), Vec(columns[2]), Vec(columns[3])


def _read_records(array: Any, offsets: Sequence[int]) -> Vec4:
    if not array.form.is_single and native_lanes(is_single=False) == 4:
        return _read_in_halves(array, offsets)
    records = [array.read(offset, 4) for offset in offsets]
    a, b, c, d = _transpose_fours([_joined(records[k::4]) for k in range(4)])
    return Vec(a), Vec(b), Vec(c), Vec(d)


def _as_records(columns: Sequence[Number], array: Any) -> list[ir.Value]:
    """Return them in the array's precision."""
    form = form_of(columns, array.form)
    rows = _transpose_fours([Vec.of(column).in_form(form) for column in columns])
    return [
        Vec(shuffle(row, row, range(first, first + 4))).in_form(VectorForm(4, array.form.is_single))
        for first in range(0, form.lanes, 4)
        for row in rows
    ]


@traced
def gather4(records: Any, indices: Any, at: int) -> Vec4:
    """Return the four columns of the rows indices[at:] of an (n, 4) array."""
    return _read_records(records, [indices[at + lane] * 4 for lane in range(records.form.lanes)])


@traced
def gather4_from(array: Any, offsets: Any, at: int, shift: int) -> Vec4:
    """Like `gather4`, for records that start at offsets[at + lane] + shift."""
    return _read_records(array, [offsets[at + lane] + shift for lane in range(array.form.lanes)])


def _add_record(records: Any, offset: int, term: ir.Value) -> None:
    records.write(offset, builder().fadd(records.read(offset, 4), term))


def _scatter(records: Any, indices: Any, at: int, terms: Sequence[ir.Value]) -> None:
    offsets = [indices[at + lane] * 4 for lane in range(len(terms))]
    for offset, term in zip(offsets, terms, strict=True):
        _add_record(records, offset, term)


@traced
def scatter_add4(records: Any, indices: Any, at: int, columns: Sequence[Number]) -> None:
    """Add four columns to the rows indices[at:] of an (n, 4) array. Rows may repeat."""
    _scatter(records, indices, at, _as_records(columns, records))


@traced
def scatter_with_recoil(
    records: Any, indices: Any, at: int, centre: int, columns: Sequence[Number]
) -> None:
    """Like `scatter_add4`. The row `centre` gets their sum too, with the first three reversed."""
    terms = _as_records(columns, records)
    _scatter(records, indices, at, terms)
    sums = [Vec(term) for term in terms]
    while (half := len(sums) // 2) > 0:
        sums = [one + other for one, other in zip(sums[:half], sums[half:], strict=True)]
    signs = Vec(terms[0].type([-1.0, -1.0, -1.0, 1.0]))
    _add_record(records, centre * 4, (sums[0] * signs).value)


@traced
def splat_row4(records: Any, row: int) -> Vec4:
    """Return each column of one row in every lane."""
    a, b, c, d = (splat_as(records, records[row * 4 + k]) for k in range(4))
    return a, b, c, d


@traced
def load_rows4(records: Any, row: int) -> Vec4:
    """Return the four columns of consecutive rows of an (n, 4) array."""
    return _read_records(records, [(row + lane) * 4 for lane in range(records.form.lanes)])


@traced
def store_rows4(records: Any, row: int, columns: Sequence[Number]) -> None:
    for lane, record in enumerate(_as_records(columns, records)):
        records.write((row + lane) * 4, record)


@traced
def gather(array: Any, indices: Any, at: int) -> Vec:
    """Return array[indices[at:]]."""
    result = array.form.vector(ir.Undefined)
    for lane in range(array.form.lanes):
        result = builder().insert_element(result, array.read(indices[at + lane]), INT32(lane))
    return Vec(result)


@traced
def scatter_add(array: Any, indices: Any, at: int, values: Vec) -> None:
    """Add the lanes to array[indices[at:]]. Indices may repeat."""
    terms = values.in_form(array.form)
    for lane, index in enumerate([indices[at + lane] for lane in range(array.form.lanes)]):
        value = builder().extract_element(terms, INT32(lane))
        array.write(index, builder().fadd(array.read(index), value))
