"""The ∇λ force as far as the average (equation B4).

With ∂E/∂d_i = (E_i^fast - E_i^precise) λ′(d_i), and Ẽ_i that over Σ_k w(r_ik),

    ∂E/∂g_k = Σ_i Ẽ_i w(r_ik),      ∂E/∂r_ik = Ẽ_i (g_k - d_i) w′(r_ik).

The descriptor then turns ∂E/∂g into the rest of the force.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    Patch,
    gather_patch,
    node_box,
    site_of,
    site_records,
    site_zeros,
)
from apserver.geometry.nearby import beyond2, entries_near, site_box, within2
from apserver.geometry.placement import GROUP, Placement, any_nonzero, groups_of
from apserver.geometry.sums import SCALAR, deposit, keep_virial, site_virial
from apserver.geometry.tally import Totals, deposit_tally, new_tally, tally_partners
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes, fill_indices
from apserver.runtime.simd.lanes import (
    add_to,
    aligned_empty,
    difference,
    dot,
    if_below,
    lanes_below,
    load3,
    maximum,
    splat,
    sqrt,
    store_each,
    total,
)
from apserver.runtime.simd.records import gather4, scatter_with_recoil, splat_row4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.aggregates.average import Averages, Thresholds
from apserver.switching.transition import transition, transition_slope


class _GradientScratch(NamedTuple):
    """The scratch of one block."""

    records: Floats  # flat (sites, 4) x, y, z, g
    entries: Ints
    shell: Ints  # the sites between r_lo and r_hi of the atom in hand, padded to whole vectors
    bonds: Floats  # flat (vectors, 4, 8) x, y, z and f / r of those
    received: Floats  # flat (sites, 4) the force and ∂E/∂g, from shells
    inside: Floats  # (sites,) ∂E/∂g from within r_lo
    tally: Floats


@helper
def _new_work(patch: Patch, g: Floats, slot_virials: Floats) -> _GradientScratch:
    room = (patch.size + 1) * LANES
    return _GradientScratch(
        site_records(patch, g, g),
        np.empty(patch.size + LANES, np.int32),
        np.empty(room, np.int32),
        aligned_empty(4 * room),
        site_zeros(patch, as_int(4)),
        site_zeros(patch, as_int(1)),
        new_tally(patch, slot_virials),
    )


@team_kernel
def spread_slopes(
    tickets: Ints,
    placed: Placement,
    limits: Thresholds,
    g: Floats,
    averages: Averages,
    by_average: Floats,
    out: Totals,
) -> None:
    """Add the force through w, and ∂E/∂g as the scalar, to the sums of `out`.

    g, `averages` and `by_average` are (slots,), of one component.
    """
    sums, virials, locks, slot_virials = out
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(by_average, first, end):
            continue
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), limits.r_hi, as_int(0))
        work = _new_work(patch, g, slot_virials)
        for slot in range(first * LANES, end * LANES):
            if by_average[slot] != 0.0:
                strength = by_average[slot] / averages.norms[slot]
                site, d = site_of(patch, slot), averages.descriptor[slot]
                count = _spread_inside(patch, limits, site, strength, work)
                _spread_in_shell(limits, site, strength, d, count, work)
        for site in range(patch.size * LANES):
            work.received[4 * site + SCALAR] += work.inside[site]
        deposit(patch, work.received, sums, locks)
        deposit_tally(patch, work.tally, slot_virials, locks)
        keep_virial(site_virial(patch, work.received), virials, block)


@inner
def _spread_inside(
    patch: Patch, limits: Thresholds, site: int, strength: float, work: _GradientScratch
) -> int:
    """Add a mixed atom's Ẽ to the sites where w is 1. List its shell, and return its length."""
    box, count = site_box(patch, site), 0
    inner2, outer2 = within2(patch, limits.r_lo), beyond2(patch, limits.r_hi)
    for k in range(entries_near(patch, box, limits.r_hi, work.entries)):
        entry = work.entries[k]
        bond = difference(load3(patch.rough, entry * GROUP), box[0])
        r2 = dot(bond, bond)
        add_to(work.inside, entry * LANES, if_below(r2, inner2, 1.0, 0.0) * splat(strength))
        in_shell = lanes_below(r2, outer2) & ~lanes_below(r2, inner2)
        count = append_lanes(work.shell, count, in_shell, entry * LANES, SET_LANES)
    fill_indices(work.shell, count, patch.size * LANES, 0)
    return count


@inner
def _spread_in_shell(
    limits: Thresholds, site: int, strength: float, d: float, count: int, work: _GradientScratch
) -> None:
    """Add a mixed atom's terms for the listed sites; `strength` is its Ẽ."""
    centre, given = splat_row4(work.records, site), splat(0.0)
    for at in range(0, count, LANES):
        x, y, z, g = gather4(work.records, work.shell, at)
        x, y, z = difference((x, y, z), centre)
        r = sqrt(maximum(dot((x, y, z), (x, y, z)), 1e-60))  # the atom itself has w′ = 0
        push = (g - d) * transition_slope(r, limits.r_lo, limits.r_hi) * -strength / r
        by_g = strength * transition(r, limits.r_lo, limits.r_hi)
        scatter_with_recoil(
            work.received, work.shell, at, site, (push * x, push * y, push * z, by_g)
        )
        store_each(work.bonds, 4 * at, (x, y, z, push))
        given += by_g
    work.received[4 * site + SCALAR] -= total(given)  # ∂E/∂g has no recoil
    if len(work.tally):
        span = as_int(0), count
        tally_partners(work.tally, site, work.shell, span, work.bonds, as_int(4))
