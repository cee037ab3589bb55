"""Learn to tell a melt from the hot crystal, where the g of single atoms cannot."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as replace_keys

from apserver.formats.structure import Structure
from apserver.geometry.placement import in_atom_order
from apserver.method.mixture import Mixture
from apserver.method.step import switch_at
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Floats
from apserver.switching.settings import Disorder, Switching

STEP = 0.5, 1.0  # of g; the crystal's usual atom is below the first, and a melt's near the second
RADII = 1.8, 2.7  # atomic spacings; about fifty atoms
SURE = 1.5  # times d_hi, which the melt's least d must reach for the peak alone to do
CLEAR = 5.0  # standard deviations of the crystal's n, from its mean to the middle of the step
WIDTH = 0.5  # of that middle, from it to either end of the step


class MeltTrial(NamedTuple):
    """The settings that were chosen, and how they treat the melt."""

    switching: Switching
    fast_share: float  # the mean λ in the melt


def with_disorder(
    switching: Switching,
    crystal: list[Structure],
    melt: list[Structure],
    spacing: float,
    engine: Engine,
) -> MeltTrial:
    """Add [switching.disorder] only if the melt needs it, since it costs time in the bulk."""

    def found(frames: list[Structure], settings: Switching) -> tuple[Floats, Floats]:
        """Return d and λ of all their atoms."""
        switches = [
            switch_at(Mixture.free(engine, f, settings), f.positions, f.cell) for f in frames
        ]
        d = [in_atom_order(each.placed, each.aggregate.descriptor) for each in switches]
        fast = [in_atom_order(each.placed, each.weights.fast) for each in switches]
        return np.concatenate(d), np.concatenate(fast)

    if found(melt, switching)[0].min() >= SURE * switching.d_hi:
        return MeltTrial(switching, 0.0)
    r_lo, r_hi = (round(each * spacing, 1) for each in RADII)
    halo = replace_keys(switching, aggregate="halo", r_lo=r_lo, r_hi=r_hi)
    halo.g_lo, halo.g_hi = STEP
    of_crystal, of_melt = found(crystal, halo)[0], found(melt, halo)[0]
    # Only a part of a melt's atoms need to be sources, and none of the crystal's may be.
    least = of_crystal.mean() + CLEAR * of_crystal.std()
    middle = max(least, 0.5 * (of_crystal.mean() + np.median(of_melt)))
    d_lo, d_hi = (round(float(middle * (1 + way * WIDTH)), 2) for way in (-1, 1))
    switching = replace_keys(switching, disorder=Disorder(*STEP, d_lo, d_hi, r_lo, r_hi))
    return MeltTrial(switching, float(found(melt, switching)[1].mean()))
