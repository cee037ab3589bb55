"""The local average d_i = Σ_k w(r_ik) g_k / Σ_k w(r_ik) (equation 6), and λ_i from it.

The sums include the atom itself and every periodic image. λ_i is exactly 1 wherever
Σ_k w (g_k - d_lo) ≤ 0. Upper bounds on that sum, each for a whole group, prove it for most of the
bulk; the exact average is found for the rest.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    Box,
    Patch,
    corners,
    entries_near,
    entry_box,
    farthest2,
    gather_patch,
    nearest2,
    node_box,
    site_of,
    site_records,
    site_values,
)
from apserver.geometry.placement import FAR, GROUP, Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.lanes import (
    SET_LANES,
    append_lanes,
    difference,
    dot,
    if_below,
    lanes_below,
    load,
    load3,
    maximum,
    minimum,
    splat,
    splat_as,
    sqrt,
    store,
    total,
)
from apserver.runtime.simd.records import load_rows4, splat_row4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.switching.transition import transition

NEARLY = 5.0  # Å, about the size of a group
SMALL_CORE = 7.0  # Å; with a smaller r_lo, hardly an atom has w = 1 for a whole group
SHORT_SUM = 64  # terms that are added in the precision of the bonds


class Thresholds(NamedTuple):
    d_lo: float  # Å²
    d_hi: float
    r_lo: float  # Å
    r_hi: float


class Averages(NamedTuple):
    """All (slots,). Where a bound was enough, or λ is fixed, d is 0 and Σ w is 1."""

    descriptor: Floats  # d
    norms: Floats  # Σ_k w


@kernel
def find_averages(
    tickets: Ints,
    placed: Placement,
    limits: Thresholds,
    g: Floats,
    fixed: Floats,
    everywhere: bool,
    like: Floats,
    out: Averages,
) -> None:
    """Fill `out`. With `everywhere`, take no shortcut. `fixed` (atoms,) is λ, or -1 if free.

    Bonds have the precision of `like`.
    """
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for group in range(first, end):
            store(out.descriptor, group * LANES, 0.0)
            store(out.norms, group * LANES, 1.0)
        if not (everywhere or _any_free(placed, fixed, first, end)):
            continue
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), limits.r_hi, as_int(0))
        site_g, records = site_values(patch, g, g), like
        excess = _excess_by_entry(patch, site_g, limits.d_lo)
        entries = np.empty(patch.size + LANES, np.int32)
        shell = np.empty((patch.size + 1) * LANES, np.int32)
        for group in range(first, end):
            site = site_of(patch, group * LANES)
            box = entry_box(patch, site // LANES)
            if not everywhere and (
                _is_fast_by_weights(patch, box, limits, site_g, entries)
                if limits.r_lo < SMALL_CORE
                else _is_surely_fast(patch, box, limits, site_g, excess, entries)
            ):
                continue
            count, inner_g, inner_count, bound = _split_sites(
                patch, box, limits, site_g, entries, shell
            )
            if everywhere or bound > 0.0:
                if len(records) == 0:
                    records = site_records(patch, g, like)
                shell_g, shell_norm = _sum_shell(records, site, limits, shell[:count])
                norm = maximum(shell_norm + inner_count, 1.0)  # empty lanes have no neighbours
                store(out.descriptor, group * LANES, (shell_g + inner_g) / norm)
                store(out.norms, group * LANES, norm)


@inner
def _any_free(placed: Placement, fixed: Floats, first: int, end: int) -> bool:
    found = False
    for slot in range(first * LANES, end * LANES):
        found = found or (placed.atoms[slot] >= 0 and fixed[placed.atoms[slot]] < 0.0)
    return found


@helper
def _excess_by_entry(patch: Patch, site_g: Floats, d_lo: float) -> Floats:
    """Return (2, entries): each entry's sums of the positive and of the negative g - d_lo."""
    excess = np.zeros((2, patch.size + LANES))
    for entry in range(patch.size):
        x = load(patch.positions, entry * GROUP)
        own = if_below(x, 0.5 * FAR, load(site_g, entry * LANES) - d_lo, 0.0)
        excess[0, entry], excess[1, entry] = total(maximum(own, 0.0)), total(minimum(own, 0.0))
    return excess


@inner
def _is_fast_by_weights(
    patch: Patch, box: Box, limits: Thresholds, site_g: Floats, entries: Ints
) -> bool:
    """Give a positive term the greatest w that it has in the box, and a negative one the least."""
    bound = splat(0.0)
    for k in range(entries_near(patch, box, limits.r_hi, entries)):
        sites = load3(patch.positions, entries[k] * GROUP)
        excess = load(site_g, entries[k] * LANES) - limits.d_lo
        r2 = if_below(0.0, excess, nearest2(sites, sites, box), farthest2(sites, sites, box))
        bound += transition(sqrt(r2), limits.r_lo, limits.r_hi) * excess
    return total(bound) <= 0.0


@inner
def _is_surely_fast(
    patch: Patch, box: Box, limits: Thresholds, site_g: Floats, excess: Floats, entries: Ints
) -> bool:
    """Count positive terms wherever w may be above 0, and negative ones only where w is 1.

    Whole entries come first; single atoms of the entries that nearly qualify make up the rest.
    """
    bound, count = splat(0.0), 0
    for first in range(0, patch.size, LANES):
        low, high = corners(patch, first)
        positive, negative = load(excess, first), load(excess, excess.shape[1] + first)
        farthest = farthest2(low, high, box)
        bound += if_below(nearest2(low, high, box), limits.r_hi**2, positive, 0.0)
        bound += if_below(farthest, limits.r_lo**2, negative, 0.0)
        nearly = lanes_below(farthest, (limits.r_lo + NEARLY) ** 2)
        nearly &= ~lanes_below(farthest, limits.r_lo**2)
        count = append_lanes(entries, count, nearly, first, SET_LANES)
    for k in range(count):
        if k % LANES == 0 and total(bound) <= 0.0:
            break
        sites = load3(patch.positions, entries[k] * GROUP)
        negative = minimum(load(site_g, entries[k] * LANES) - limits.d_lo, 0.0)
        bound += if_below(farthest2(sites, sites, box), limits.r_lo**2, negative, 0.0)
    return total(bound) <= 0.0


@inner
def _split_sites(
    patch: Patch, box: Box, limits: Thresholds, site_g: Floats, entries: Ints, shell: Ints
) -> tuple[int, float, float, float]:
    """Sum the sites that have w = 1 for every point of the box, and list the rest within r_hi.

    Returns the length of `shell`, the inner Σ g and count, and a bound on Σ w (g - d_lo).
    """
    count, inner_g, inner_count, positive = 0, splat(0.0), splat(0.0), splat(0.0)
    for k in range(entries_near(patch, box, limits.r_hi, entries)):
        first = entries[k] * LANES
        sites, g = load3(patch.positions, entries[k] * GROUP), load(site_g, first)
        inside = if_below(farthest2(sites, sites, box), limits.r_lo**2, 1.0, 0.0)
        in_shell = if_below(nearest2(sites, sites, box), limits.r_hi**2, 1.0 - inside, 0.0)
        inner_g, inner_count = inner_g + inside * g, inner_count + inside
        positive += in_shell * maximum(g - limits.d_lo, 0.0)
        count = append_lanes(shell, count, lanes_below(0.0, in_shell), first, SET_LANES)
    bound = total(positive + inner_g - inner_count * limits.d_lo)
    return count, total(inner_g), total(inner_count), bound


@inner
def _sum_shell(records: Floats, first: int, limits: Thresholds, shell: Ints) -> tuple[Vec, Vec]:
    """Return Σ w g and Σ w over the listed sites, for the eight centres from the site `first`."""
    x, y, z, _ = load_rows4(records, first)
    weighted, norm = splat(0.0), splat(0.0)
    for start in range(0, len(shell), SHORT_SUM):
        of_g = of_one = splat_as(records, 0.0)
        for site in shell[start : start + SHORT_SUM]:
            other = splat_row4(records, site)
            bond = difference((x, y, z), other)
            w = transition(sqrt(dot(bond, bond)), limits.r_lo, limits.r_hi)
            of_g, of_one = of_g + w * other[3], of_one + w
        weighted, norm = weighted + of_g, norm + of_one
    return weighted, norm
