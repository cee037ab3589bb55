"""Operations on `Vec`. Offsets count elements of the flattened array; nothing checks bounds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from apserver.runtime.arrays import Floats
from apserver.runtime.jit import helper
from apserver.runtime.simd.cpu import has_avx2, native_lanes
from apserver.runtime.simd.tracing import in_lanes, traced, traced_in_double, traced_like_array
from apserver.runtime.simd.values import (
    INT32,
    INT64,
    LANES,
    Index,
    Memory,
    Uniform,
    Vec,
    VectorForm,
    alike,
    builder,
    call_llvm,
    form_of,
    shuffle,
)

Vec3 = tuple[Vec, Vec, Vec]
Vec4 = tuple[Vec, Vec, Vec, Vec]
Number = Vec | float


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


@helper
def empty_as(like: Floats, count: int) -> Floats:
    """Like `aligned_empty`, with the precision and the lanes of another array."""
    storage = np.empty(count + 16, like.dtype)
    start = (-np.int64(storage.ctypes.data) % 64) // like.itemsize
    aligned: Floats = in_lanes(like, storage[start : start + count])
    return aligned


@helper
def zeros_as(like: Floats, count: int) -> Floats:
    values = empty_as(like, count)
    for k in range(count):
        values[k] = 0.0
    return values


@traced
def lanes_of(array: Any) -> int:
    """Return the length of the array's vectors, as a constant."""
    return int(array.form.lanes)


@traced
def splat(value: Number) -> Vec:
    return Vec.of(value)


def nothing() -> Vec:
    """Start a sum with -0, which the compiler need not really add. For traced functions."""
    return splat(-0.0)


@traced_like_array
def splat_as(array: Any, value: Number) -> Vec:
    """Return a number in every lane, or a vector, in the precision and the lanes of the array."""
    return Vec(Vec.of(value).in_form(array.form))


@traced_in_double
def in_double(x: Vec) -> Vec:
    return Vec(x.in_form(VectorForm(x.form.lanes)))


@traced
def load(array: Any, offset: int) -> Vec:
    """Return one vector of consecutive elements; integers are converted."""
    values = array.read(offset, array.form.lanes)
    return Vec(values if array.has_floats else builder().sitofp(values, array.form.vector))


@traced
def store(array: Any, offset: int, value: Number) -> None:
    """Write consecutive elements in the array's precision; integers are truncated."""
    form = form_of([value], array.form)
    if array.has_floats:
        values = Vec.of(value).in_form(VectorForm(form.lanes, array.form.is_single))
    else:
        kind = ir.VectorType(array.element, form.lanes)
        values = builder().fptosi(Vec.of(value).in_form(form), kind)
    array.write(offset, values)


@traced
def store_each(array: Any, offset: int, values: Sequence[Vec]) -> None:
    """Write consecutive vectors."""
    for k, value in enumerate(values):
        store(array, offset + k * array.form.lanes, value)


@traced
def add_to(array: Any, offset: int, value: Vec) -> None:
    store(array, offset, load(array, offset) + value)


@traced
def load3(array: Any, offset: int) -> Vec3:
    """Return three consecutive vectors, such as x, y and z."""
    x, y, z = (load(array, offset + k * array.form.lanes) for k in range(3))
    return x, y, z


def _call(name: str, x: Vec) -> Vec:
    form = form_of([x])
    return Vec(call_llvm(f"llvm.{name}.{form.suffix}", form.vector, x.in_form(form)))


@traced
def sqrt(x: Vec) -> Vec:
    return _call("sqrt", x)


@traced
def magnitude(x: Vec) -> Vec:
    return _call("fabs", x)


@traced
def nearest_integer(x: Vec) -> Vec:
    return _call("rint", x)


@traced
def truncate(x: Vec) -> Vec:
    """Round towards zero."""
    return _call("trunc", x)


@traced
def if_below(x: Number, limit: Number, then: Number, otherwise: Number) -> Vec:
    left, right, *choices = alike(x, limit, then, otherwise)
    return Vec(builder().select(builder().fcmp_ordered("<", left, right), *choices))


@traced
def if_equal(x: Number, other: Number, then: Number, otherwise: Number) -> Vec:
    left, right, *choices = alike(x, other, then, otherwise)
    return Vec(builder().select(builder().fcmp_ordered("==", left, right), *choices))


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
    below = builder().fcmp_ordered("<", *alike(x, limit))
    bits = builder().bitcast(below, ir.IntType(below.type.count))
    mask: Any = Index(builder().zext(bits, INT64))
    return cast(int, mask)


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


def side_by_side(one: Vec, other: Vec) -> Vec:
    """Return a vector with the lanes of both. For traced functions."""
    return Vec(shuffle(one.value, other.value, range(2 * one.form.lanes)))


def _fold(x: Vec, combine: Any) -> ir.Value:
    while (half := x.form.lanes // 2) > 0:
        x = combine(*(Vec(shuffle(x.value, x.value, range(k, k + half))) for k in (0, half)))
    return builder().extract_element(x.in_form(VectorForm(1)), INT32(0))


@traced
def total(x: Vec) -> float:
    return cast(float, _fold(x, Vec.__add__))


@traced
def least(x: Vec) -> float:
    return cast(float, _fold(x, minimum))


@traced
def greatest(x: Vec) -> float:
    return cast(float, _fold(x, maximum))


def looped(start: Any, end: Any) -> Iterator[Any]:
    """Like `range`, as a loop that is not unrolled. For traced functions."""
    with cgutils.for_range(builder(), Index.of(end).value, Index.of(start).value) as loop:
        yield Index(loop.index)


def sums_in_loop(count: int, width: int, terms: Callable[[Any], Sequence[Vec]]) -> list[Vec]:
    """Return `width` sums over k < count, in a loop that is not unrolled. For traced functions."""
    kind = VectorForm().vector
    cells = [cgutils.alloca_once(builder(), kind) for _ in range(width)]
    for cell in cells:
        builder().store(kind(None), cell)
    for k in looped(0, count):
        for cell, term in zip(cells, terms(k), strict=True):
            builder().store((Vec(builder().load(cell)) + term).value, cell)
    return [Vec(builder().load(cell)) for cell in cells]


def by_register(*arrays: Any) -> Iterator[list[Memory]]:
    """Yield views of as many of the arrays' lanes as fill a register. For traced functions.

    Long code that takes one after the other spills less. Offsets count as in the whole arrays.
    """
    form = arrays[0].form
    part = form._replace(lanes=min(form.lanes, native_lanes(form.is_single)))
    for first in range(0, form.lanes, part.lanes):
        yield [Memory(each.address(first, each.element), each.element, part) for each in arrays]


def _fills_a_register(x: Vec) -> bool:
    return not isinstance(x, Uniform) and x.form.lanes == native_lanes(x.form.is_single)


def settle(values: Iterable[Vec]) -> None:
    """Make the compiler finish some vectors now, and then read memory anew.

    Left alone, it loads early and computes late, which overflows the registers.
    """
    given = [each.value for each in values if has_avx2() and _fills_a_register(each)]
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
    builder().asm(kind, "", "v," * len(given) + "~{memory}", given, side_effect=True)
