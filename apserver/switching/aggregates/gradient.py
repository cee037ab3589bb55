"""The ∇λ force as far as the average (equation B4).

With ∂E/∂d_i = (E_i^fast - E_i^precise) λ′(d_i), and Ẽ_i that over Σ_k w(r_ik),

    ∂E/∂g_k = Σ_i Ẽ_i w(r_ik),      ∂E/∂r_ik = Ẽ_i (g_k - d_i) w′(r_ik).

The descriptor then turns ∂E/∂g into the rest of the force.
"""

import numpy as np

from apserver.geometry.ghosts import (
    Patch,
    entries_near,
    gather_patch,
    node_box,
    point_at,
    site_of,
    site_values,
    site_zeros,
)
from apserver.geometry.placement import GROUP, Placement, any_nonzero, groups_of
from apserver.geometry.sums import (
    SCALAR,
    SUM,
    columns_to_records,
    deposit,
    keep_virial,
    site_virial,
)
from apserver.geometry.tally import Totals, deposit_tally, new_tally, tally_entry
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.lanes import (
    add_to,
    difference,
    dot,
    load,
    load3,
    maximum,
    splat,
    sqrt,
    total,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.switching.aggregates.average import Averages, Thresholds
from apserver.switching.transition import transition, transition_slope


@kernel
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
        site_g, received = site_values(patch, g, g), site_zeros(patch, 4)
        tally = new_tally(patch, slot_virials)
        entries = np.empty(patch.size + LANES, np.int32)
        for slot in range(first * LANES, end * LANES):
            if by_average[slot] != 0.0:
                strength = by_average[slot] / averages.norms[slot]
                site, d = site_of(patch, slot), averages.descriptor[slot]
                _spread(patch, limits, site, strength, d, site_g, entries, received, tally)
        columns_to_records(patch, received)
        deposit(patch, received, sums, locks)
        deposit_tally(patch, tally, slot_virials, locks)
        keep_virial(site_virial(patch, received), virials, block)


@inner
def _spread(
    patch: Patch,
    limits: Thresholds,
    site: int,
    strength: float,
    d: float,
    site_g: Floats,
    entries: Ints,
    received: Floats,
    tally: Floats,
) -> None:
    """Add one mixed atom's terms to `received`, flat (entries, 4, 8); `strength` is its Ẽ."""
    centre = point_at(patch.positions, site)
    own_x = own_y = own_z = splat(0.0)
    for k in range(entries_near(patch, (centre, centre), limits.r_hi, entries)):
        entry = entries[k]
        x, y, z = difference(load3(patch.positions, entry * GROUP), centre)
        r = sqrt(maximum(dot((x, y, z), (x, y, z)), 1e-60))  # the atom itself has w′ = 0
        by_r = (load(site_g, entry * LANES) - d) * transition_slope(r, limits.r_lo, limits.r_hi)
        push = by_r * -strength / r
        add_to(received, entry * SUM, push * x)
        add_to(received, entry * SUM + LANES, push * y)
        add_to(received, entry * SUM + 2 * LANES, push * z)
        add_to(
            received,
            entry * SUM + SCALAR * LANES,
            strength * transition(r, limits.r_lo, limits.r_hi),
        )
        own_x, own_y, own_z = own_x - push * x, own_y - push * y, own_z - push * z
        if len(tally):
            tally_entry(tally, site, entry, (x, y, z), push)
    for axis, own in enumerate((own_x, own_y, own_z)):
        received[site // LANES * SUM + axis * LANES + site % LANES] += total(own)
