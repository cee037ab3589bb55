"""λ_i = f^trans(d_i) (equation 2), as the weights of the two models."""

from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.geometry.frame import Frame, groups_of
from apserver.jit import kernel
from apserver.simd.lanes import (
    gather,
    if_below,
    load,
    maximum,
    minimum,
    splat,
    store,
    total,
)
from apserver.simd.tickets import claimed
from apserver.simd.values import LANES
from apserver.switching.average import Thresholds
from apserver.switching.transition import transition, transition_slope


class Weights(NamedTuple):
    """Per slot; all are 0 in empty lanes."""

    fast: Floats  # λ
    precise: Floats  # 1 - λ
    slopes: Floats  # dλ/dd, Å⁻²; 0 unless the atom is free and mixed
    counts: Floats  # (blocks, 3) atoms with λ > 0, with λ < 1, and with a slope


def empty_weights(frame: Frame) -> Weights:
    slots = len(frame.atoms)
    return Weights(
        np.empty(slots), np.empty(slots), np.empty(slots), np.empty((len(frame.blocks), 3))
    )


@kernel
def find_weights(
    tickets: Ints, frame: Frame, limits: Thresholds, descriptor: Floats, fixed: Floats, out: Weights
) -> None:
    """`fixed` (atoms,) holds λ for the atoms that keep one, and -1 for the others."""
    indices = np.empty(LANES, np.int32)
    for block in claimed(tickets, len(frame.blocks)):
        need_fast = need_precise = sloping = splat(0.0)
        first, end = groups_of(frame, block)
        for at in range(first * LANES, end * LANES, LANES):
            atoms, d = load(frame.atoms, at), load(descriptor, at)
            store(indices, 0, maximum(atoms, 0.0))
            held = gather(fixed, indices, 0)
            free = minimum(maximum(transition(d, limits.d_lo, limits.d_hi), 0.0), 1.0)
            switch = if_below(held, 0.0, free, held)
            fast, precise = (
                if_below(atoms, 0.0, 0.0, switch),
                if_below(atoms, 0.0, 0.0, 1.0 - switch),
            )
            # λ rounds to 0 or 1 a little before its slope vanishes; one energy is then unknown.
            slope = if_below(
                0.0, fast * precise, transition_slope(d, limits.d_lo, limits.d_hi), 0.0
            )
            slope = if_below(held, 0.0, slope, 0.0)
            store(out.fast, at, fast)
            store(out.precise, at, precise)
            store(out.slopes, at, slope)
            need_fast += if_below(0.0, fast, 1.0, 0.0)
            need_precise += if_below(0.0, precise, 1.0, 0.0)
            sloping += if_below(slope, 0.0, 1.0, 0.0)
        for column, count in enumerate((need_fast, need_precise, sloping)):
            out.counts[block, column] = total(count)
