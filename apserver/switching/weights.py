"""λ_i = f^trans(d_i) (equation 2), as the weights of the two models."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.lanes import if_below, load, maximum, minimum, splat, store, total
from apserver.runtime.simd.records import gather
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.aggregates.average import Thresholds
from apserver.switching.transition import transition, transition_slope


class Weights(NamedTuple):
    """The weights of the two models, by slot. All are 0 in empty lanes."""

    fast: Floats  # λ
    precise: Floats  # 1 - λ
    slopes: Floats  # dλ/dd, Å⁻²; 0 unless the atom is free and mixed
    counts: Floats  # (3, blocks) atoms with λ > 0, with λ < 1, and with a slope


def empty_weights(placed: Placement) -> Weights:
    slots = len(placed.atoms)
    return Weights(
        np.empty(slots), np.empty(slots), np.empty(slots), np.empty((3, len(placed.blocks)))
    )


@team_kernel
def find_weights(
    tickets: Ints,
    placed: Placement,
    limits: Thresholds,
    descriptor: Floats,
    fixed: Floats,
    out: Weights,
) -> None:
    """`fixed` (atoms,) holds λ for the atoms that keep one, and -1 for the others."""
    indices = np.empty(LANES, np.int32)
    for block in claimed(tickets, len(placed.blocks)):
        need_fast = need_precise = sloping = splat(0.0)
        first, end = groups_of(placed, block)
        for at in range(first * LANES, end * LANES, LANES):
            atoms, d = load(placed.atoms, at), load(descriptor, at)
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
        for row, count in enumerate((need_fast, need_precise, sloping)):
            out.counts[row, block] = total(count)
