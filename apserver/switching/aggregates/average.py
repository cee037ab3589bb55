"""The local average d_i = Σ_k w(r_ik) g_k / Σ_k w(r_ik) (equation 6), and λ_i from it.

The sums include the atom itself and every periodic image. For most of the bulk, `bounds` proves
that λ_i is 1; the exact average is found for the rest.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    Box,
    Patch,
    gather_patch,
    node_box,
    site_of,
    site_records,
    site_values,
)
from apserver.geometry.nearby import beyond2, entries_near, entry_box, extreme2, within2
from apserver.geometry.placement import GROUP, Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes
from apserver.runtime.simd.lanes import (
    difference,
    dot,
    if_below,
    lanes_below,
    load,
    load3,
    maximum,
    splat,
    splat_as,
    sqrt,
    store,
    total,
)
from apserver.runtime.simd.records import load_rows4, splat_row4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.aggregates.bounds import (
    Excess,
    excess_of,
    is_fast_by_counts,
    is_fast_by_weights,
)
from apserver.switching.transition import transition

SMALL_CORE = 7.0  # Å; with a smaller r_lo, hardly an atom has w = 1 for a whole group
SHORT_SUM = 64  # terms that are added in the precision of the bonds


class Thresholds(NamedTuple):
    """The ranges of d and of r, for the kernels."""

    d_lo: float  # Å²
    d_hi: float
    r_lo: float  # Å
    r_hi: float


class Averages(NamedTuple):
    """All (slots,). Where a bound was enough, or λ is fixed, d is 0 and Σ w is 1."""

    descriptor: Floats  # d
    norms: Floats  # Σ_k w


@team_kernel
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
        excess = excess_of(patch, site_g, limits.d_lo, not everywhere)
        entries = np.empty(patch.size + LANES, np.int32)
        shell = np.empty((patch.size + 1) * LANES, np.int32)
        for group in range(first, end):
            site = site_of(patch, group * LANES)
            box = entry_box(patch, site // LANES)
            if not everywhere and (
                is_fast_by_weights(patch, box, limits.r_lo, limits.r_hi, excess, entries)
                if limits.r_lo < SMALL_CORE
                else is_fast_by_counts(patch, box, limits.r_lo, limits.r_hi, excess, entries)
            ):
                continue
            count, inner_g, inner_count, bound = _split_sites(
                patch, box, limits, site_g, excess, entries, shell
            )
            if everywhere or not bound <= 0.0:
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


@inner
def _split_sites(
    patch: Patch,
    box: Box,
    limits: Thresholds,
    site_g: Floats,
    excess: Excess,
    entries: Ints,
    shell: Ints,
) -> tuple[int, float, float, float]:
    """Sum the sites that have w = 1 for every point of the box, and list the rest within r_hi.

    Returns the length of `shell`, the inner Σ g and count, and a bound on Σ w (g - d_lo).
    """
    count, inner_g = 0, splat(0.0)
    inner_count = bound = splat_as(patch.rough, 0.0)
    inner2, outer2 = within2(patch, limits.r_lo), beyond2(patch, limits.r_hi)
    for k in range(entries_near(patch, box, limits.r_hi, entries)):
        first, sites = entries[k] * LANES, load3(patch.rough, entries[k] * GROUP)
        inside = if_below(extreme2(sites, box, 1.0), inner2, 1.0, 0.0)
        in_shell = if_below(extreme2(sites, box, -1.0), outer2, 1.0 - inside, 0.0)
        inner_g, inner_count = inner_g + inside * load(site_g, first), inner_count + inside
        own = load(excess.by_site, first)
        bound += inside * own + in_shell * maximum(own, 0.0)
        count = append_lanes(shell, count, lanes_below(0.0, in_shell), first, SET_LANES)
    return count, total(inner_g), total(inner_count), total(bound)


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
