"""Upper bounds on Σ_k w(r_ik) (g_k - d_lo), each for all the atoms i of a group.

Where that sum is not above 0, λ_i is exactly 1. A bound counts a positive term with at least its w
and a negative one with at most that. It is found in float32, with allowances for the rounding.
"""

from typing import NamedTuple

from apserver.geometry.ghosts import Box, Patch
from apserver.geometry.nearby import (
    beyond2,
    corners,
    entries_near,
    extreme2,
    farthest2,
    nearest2,
    within2,
)
from apserver.geometry.placement import FAR, GROUP
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import helper, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes
from apserver.runtime.simd.lanes import (
    empty_as,
    if_below,
    lanes_below,
    load,
    load3,
    magnitude,
    maximum,
    minimum,
    splat_as,
    sqrt,
    store,
    total,
    zeros_as,
)
from apserver.runtime.simd.values import LANES
from apserver.switching.transition import transition

NEARLY = 5.0  # Å, about the size of a group
ROUNDING = 2.0**-23  # of float32, for each term of a sum
WEIGHT_ERROR = 2.0**-20  # of w in float32


class Excess(NamedTuple):
    """The g - d_lo of a patch, in Å², raised by what rounding can take from their sum."""

    by_site: Floats  # 0 in empty lanes
    positive: Floats  # (entries,) the sum of each entry's positive terms
    negative: Floats


@helper
def excess_of(patch: Patch, site_g: Floats, d_lo: float, by_entry: bool) -> Excess:
    like, room = patch.rough, patch.size + LANES
    excess = Excess(empty_as(like, patch.size * LANES), zeros_as(like, room), zeros_as(like, room))
    allowance = ROUNDING * (2 * patch.size + 16)
    for entry in range(patch.size):
        own = load(site_g, entry * LANES) - d_lo
        own = splat_as(like, own + magnitude(own) * allowance)
        own = if_below(load(patch.rough, entry * GROUP), 0.5 * FAR, own, 0.0)
        store(excess.by_site, entry * LANES, own)
        if by_entry:
            excess.positive[entry] = total(maximum(own, 0.0))
            excess.negative[entry] = total(minimum(own, 0.0))
    return excess


@inner
def is_fast_by_weights(
    patch: Patch, box: Box, r_lo: float, r_hi: float, excess: Excess, entries: Ints
) -> bool:
    """Give a positive term the greatest w that it has in the box, and a negative one the least."""
    bound = splat_as(patch.rough, 0.0)
    for k in range(entries_near(patch, box, r_hi, entries)):
        own = load(excess.by_site, entries[k] * LANES)
        sign = if_below(0.0, own, -1.0, 1.0)
        r = sqrt(extreme2(load3(patch.rough, entries[k] * GROUP), box, sign)) + sign * patch.slack
        bound += (transition(r, r_lo, r_hi) - sign * WEIGHT_ERROR) * own
    return total(bound) <= 0.0


@inner
def is_fast_by_counts(
    patch: Patch, box: Box, r_lo: float, r_hi: float, excess: Excess, entries: Ints
) -> bool:
    """Count positive terms wherever w may be above 0, and negative ones only where w is 1.

    Whole entries come first; single atoms of the entries that nearly qualify make up the rest.
    """
    bound, count = splat_as(patch.rough, 0.0), 0
    inside, outside = within2(patch, r_lo), beyond2(patch, r_hi)
    for first in range(0, patch.size, LANES):
        low, high = corners(patch, first)
        farthest = farthest2(low, high, box)
        positive = if_below(nearest2(low, high, box), outside, load(excess.positive, first), 0.0)
        bound += positive + if_below(farthest, inside, load(excess.negative, first), 0.0)
        nearly = lanes_below(farthest, (r_lo + NEARLY) ** 2) & ~lanes_below(farthest, inside)
        count = append_lanes(entries, count, nearly, first, SET_LANES)
    for k in range(count):
        if k % LANES == 0 and total(bound) <= 0.0:
            break
        farthest = extreme2(load3(patch.rough, entries[k] * GROUP), box, 1.0)
        negative = minimum(load(excess.by_site, entries[k] * LANES), 0.0)
        bound += if_below(farthest, inside, negative, 0.0)
    return total(bound) <= 0.0
