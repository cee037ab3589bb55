"""Write lists of integers a vector at a time. Nothing checks bounds."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir

from apserver.runtime.simd.cpu import native_lanes
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import (
    INT32,
    INT64,
    LANES,
    Index,
    builder,
    call_llvm,
    shuffle,
    spread,
)

# Row b lists the lanes whose bit is set in b. For eight lanes, a table is as fast as
# AVX-512's compress instruction, and works on every CPU.
SET_LANES = np.array(
    [sorted(range(LANES), key=lambda lane: not bits >> lane & 1) for bits in range(256)], np.int8
)


def _in_every_lane(value: int) -> ir.Value:
    return spread(builder().trunc(Index.of(value).value, INT32), LANES)


def _set_bits(mask: int) -> int:
    return cast(int, Index(call_llvm("llvm.ctpop.i64", INT64, Index.of(mask).value)))


@traced
def append_lanes(indices: Any, count: int, mask: int, first: int, set_lanes: Any) -> int:
    """Append first + k for each bit k of the mask to an int32 list, and return its new length.

    Always writes eight entries, so the list needs that much room. Pass `SET_LANES` last.
    """
    lanes = builder().zext(set_lanes.read(mask * LANES, LANES), ir.VectorType(INT32, LANES))
    indices.write(count, builder().add(lanes, _in_every_lane(first)))
    return count + _set_bits(mask)


def append_twice(indices: Any, count: int, mask: int, firsts: Sequence[int], set_lanes: Any) -> int:
    """Like `append_lanes` for each byte of the mask, with its own first. For traced functions."""
    bits = Index.of(mask).value
    if native_lanes(is_single=True) < 2 * LANES:
        for k, first in enumerate(firsts):
            byte: Any = Index(builder().and_(builder().lshr(bits, INT64(LANES * k)), INT64(255)))
            count = append_lanes(indices, count, byte, first, set_lanes)
        return count
    kind = ir.VectorType(INT32, 2 * LANES)
    starts = shuffle(_in_every_lane(firsts[0]), _in_every_lane(firsts[1]), range(kind.count))
    given = builder().add(starts, kind([*range(LANES)] * 2))
    chosen = builder().trunc(bits, ir.IntType(kind.count))
    chosen = builder().bitcast(chosen, ir.VectorType(ir.IntType(1), kind.count))
    name = "llvm.x86.avx512.mask.compress.v16i32"
    indices.write(count, call_llvm(name, kind, given, kind(None), chosen))
    return count + _set_bits(mask)


@traced
def copy_indices(target: Any, to: int, source: Any, at: int) -> None:
    """Copy eight integers, none negative, between a narrower type and a wider one."""
    values, kind = source.read(at, LANES), ir.VectorType(target.element, LANES)
    is_wider = target.element.width > source.element.width
    target.write(to, (builder().zext if is_wider else builder().trunc)(values, kind))


@traced
def fill_indices(indices: Any, at: int, first: int, step: int) -> None:
    """Write first, first + step and so on to eight places of an int32 list."""
    start, steps = _in_every_lane(first), _in_every_lane(step)
    indices.write(at, builder().add(start, builder().mul(steps, start.type(list(range(LANES))))))
