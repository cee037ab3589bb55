"""Σ_i λ_i G_i, with G_i = Σ_j T_ij and T_ij = Σ_m (h_j^m - h_i^m) c_m(r_ij) = -T_ji.

It equals Σ_i Σ_m h_i^m q_i^m with q_i^m = Σ_j (λ_j - λ_i) c_m(r_ij). So only atoms that are mixed,
or have a neighbour of another λ, take part: the active ones. The first pass finds them with their
h and q, the second their forces. The lanes are eight neighbours of one atom, and m is 0 or 1.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    GROUP_OF,
    Patch,
    gather_patch,
    node_box,
    point_at,
    site_of,
    site_records,
    site_values,
    site_zeros,
)
from apserver.geometry.nearby import entries_near, entry_box, neighbours_among
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.geometry.tally import PUSH, Totals, deposit_tally, new_tally, tally_partners
from apserver.models.splines import cubic, cubic_slope
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    Vec4,
    aligned_empty,
    difference,
    dot,
    greatest,
    if_below,
    least,
    load,
    load3,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    total,
    truncate,
)
from apserver.runtime.simd.records import gather, gather4, gather4_from, scatter_add4, store_rows4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel

ROW = 16  # floats: the cubics of b_0, b_1, c_0 and c_1
B0, B1, C0, C1 = 0, 4, 8, 12


class SeamTables(NamedTuple):
    """The seam term's splines as cubics, for the kernels."""

    cubics: Floats  # (a, b, intervals + 1, 16); the last row is zero
    levels: Floats  # (a, 2) h⁰
    start: float  # Å
    per_distance: float  # intervals in one Å
    cutoff: float
    is_rectified: bool


class SeamLevels(NamedTuple):
    """What the first pass hands to the second. All start as zeros."""

    h: Floats  # (2, slots)
    q: Floats  # (2, slots) times dh/dy
    active: Flags  # (slots,)
    active_blocks: Flags


class _SeamScratch(NamedTuple):
    """The scratch of one block."""

    patch: Patch
    records: Floats  # flat (sites, 4) x, y, z, λ
    species: Floats  # (sites,)
    entries: Ints  # those near the group in hand
    sites: Ints  # the neighbours of the atom in hand, padded to whole vectors
    rows: Ints  # and their offsets in `cubics`
    bonds: Floats  # flat (vectors, 6, 8) x, y, z, r (then f / r), t, λ_j


@helper
def _patch_of(placed: Placement, block: int, tables: SeamTables) -> Patch:
    return gather_patch(placed, node_box(placed, placed.blocks[block]), tables.cutoff, as_int(0))


@helper
def _start(placed: Placement, patch: Patch, switch: Floats) -> _SeamScratch:
    room = (patch.size + 2) * LANES
    entries, sites, rows = (
        np.empty(room, np.int32),
        np.empty(room, np.int32),
        np.empty(room, np.int32),
    )
    records = site_records(patch, switch, switch)
    species = site_values(patch, placed.species, switch)
    return _SeamScratch(patch, records, species, entries, sites, rows, aligned_empty(6 * room))


@inner
def _varies(placed: Placement, switch: Floats, patch: Patch, entries: Ints) -> bool:
    """Say if the entries' atoms are other than all fast or all precise."""
    low, high = splat(1.0), splat(0.0)
    for entry in entries:
        at = patch.entries[entry, GROUP_OF] * LANES
        low = minimum(low, if_below(load(placed.atoms, at), 0.0, 1.0, load(switch, at)))
        high = maximum(high, load(switch, at))
    return least(low) < 1.0 and greatest(high) > 0.0


@team_kernel
def find_levels(
    tickets: Ints, placed: Placement, tables: SeamTables, switch: Floats, state: SeamLevels
) -> None:
    """Fill `state`, given λ (slots,)."""
    for block in claimed(tickets, len(placed.blocks)):
        patch = _patch_of(placed, block, tables)
        if not _varies(placed, switch, patch, _every_entry(patch)):
            continue
        work = _start(placed, patch, switch)
        first, end = groups_of(placed, block)
        for group in range(first, end):
            site, near = _entries_near(work, tables, group)
            if not _varies(placed, switch, work.patch, work.entries[:near]):
                continue
            for lane in range(LANES):
                slot = group * LANES + lane
                if placed.atoms[slot] >= 0:
                    count = _list_neighbours(work, tables, site + lane, near)
                    if _is_active(work, switch[slot], count):
                        _measure(work, tables, site + lane, count)
                        _sum_levels(work, tables, placed.species[slot], switch, slot, count, state)
                        state.active[slot] = state.active_blocks[block] = True


@helper
def _every_entry(patch: Patch) -> Ints:
    entries = np.empty(patch.size, np.int32)
    for entry in range(patch.size):
        entries[entry] = entry
    return entries


@inner
def _entries_near(work: _SeamScratch, tables: SeamTables, group: int) -> tuple[int, int]:
    """List the entries near a group. Return its first site and their number."""
    site = site_of(work.patch, group * LANES)
    box = entry_box(work.patch, site // LANES)
    return site, entries_near(work.patch, box, tables.cutoff, work.entries)


@inner
def _list_neighbours(work: _SeamScratch, tables: SeamTables, site: int, near: int) -> int:
    count = neighbours_among(work.patch, site, tables.cutoff, work.entries[:near], work.sites)
    store(work.sites, count, float(work.patch.size * LANES))
    return count


@inner
def _is_active(work: _SeamScratch, own: float, count: int) -> bool:
    differs = 0.0 < own < 1.0
    for k in range(count):
        differs |= work.records[np.uint32(4 * work.sites[k] + 3)] != own
    return differs


@inner
def _measure(work: _SeamScratch, tables: SeamTables, site: int, count: int) -> None:
    centre, elements = point_at(work.patch.positions, site), float(tables.cubics.shape[0])
    points = float(tables.cubics.shape[2])
    for at in range(0, count, LANES):
        x, y, z, switch = gather4(work.records, work.sites, at)
        x, y, z = difference((x, y, z), centre)
        r = sqrt(dot((x, y, z), (x, y, z)))
        steps = minimum((r - tables.start) * tables.per_distance, points - 1.0)
        interval = truncate(maximum(steps, 0.0))
        row = interval
        if elements > 1.0:
            row += (gather(work.species, work.sites, at) + work.species[site] * elements) * points
        store(work.rows, at, row * float(ROW))
        for column, value in enumerate((x, y, z, r, steps - interval, switch)):
            store(work.bonds, 6 * at + column * LANES, value)


@inner
def _cubic(work: _SeamScratch, tables: SeamTables, at: int, which: int) -> tuple[Vec, Vec]:
    """Return one of the four functions and its slope by t, for eight bonds."""
    c: Vec4 = gather4_from(tables.cubics, work.rows, at, which)
    t = load(work.bonds, 6 * at + 4 * LANES)
    return cubic(c, t), cubic_slope(c, t)


@inner
def _sum_levels(
    work: _SeamScratch,
    tables: SeamTables,
    species: int,
    switch: Floats,
    slot: int,
    count: int,
    state: SeamLevels,
) -> None:
    h0 = h1 = q0 = q1 = splat(0.0)
    for at in range(0, count, LANES):
        rise = load(work.bonds, 6 * at + 5 * LANES) - switch[slot]
        h0 += _cubic(work, tables, at, as_int(B0))[0]
        h1 += _cubic(work, tables, at, as_int(B1))[0]
        q0 += rise * _cubic(work, tables, at, as_int(C0))[0]
        q1 += rise * _cubic(work, tables, at, as_int(C1))[0]
    for m, (y, q) in enumerate(((total(h0), total(q0)), (total(h1), total(q1)))):
        h, slope = _level(y + tables.levels[species, m], tables.is_rectified)
        state.h[m, slot], state.q[m, slot] = h, q * slope


@inner
def _level(y: float, is_rectified: bool) -> tuple[float, float]:
    """Return h and dh/dy."""
    if not is_rectified:
        return y, 1.0
    square = max(y, 0.0) ** 2
    share = square / (1.0 + square)
    return y * share, share * (3.0 - 2.0 * share)


@team_kernel
def add_forces(
    tickets: Ints,
    placed: Placement,
    tables: SeamTables,
    switch: Floats,
    state: SeamLevels,
    terms: Floats,
    out: Totals,
) -> None:
    """Add the forces to the sums of `out`.

    terms  (2, slots) gets G_i, which is whole for mixed atoms, and the atom's share of Σ λ G:
           Σ_j max(λ_i - λ_j, 0) T_ij. That leaves a precise atom its precise energy.
    """
    sums, virials, locks, slot_virials = out
    for block in claimed(tickets, len(placed.blocks)):
        if not state.active_blocks[block]:
            continue
        work = _start(placed, _patch_of(placed, block, tables), switch)
        levels, received = _site_levels(work.patch, state.h), site_zeros(work.patch, 4)
        tally = new_tally(work.patch, slot_virials)
        first, end = groups_of(placed, block)
        for group in range(first, end):
            site, near = _entries_near(work, tables, group)
            for lane in range(LANES):
                slot = group * LANES + lane
                if state.active[slot]:
                    count = _list_neighbours(work, tables, site + lane, near)
                    _measure(work, tables, site + lane, count)
                    q = state.q[0, slot], state.q[1, slot]
                    terms[0, slot], terms[1, slot] = _push(
                        work, tables, site + lane, count, q, levels, received
                    )
                    if len(tally):
                        span = as_int(0), count
                        tally_partners(tally, site + lane, work.sites, span, work.bonds, as_int(6))
        deposit(work.patch, received, sums, locks)
        deposit_tally(work.patch, tally, slot_virials, locks)
        keep_virial(site_virial(work.patch, received), virials, block)


@helper
def _site_levels(patch: Patch, h: Floats) -> Floats:
    """Return flat (sites, 4) rows that start with h_0 and h_1."""
    levels, zero = site_zeros(patch, 4), splat(0.0)
    for entry in range(patch.size):
        at = patch.entries[entry, GROUP_OF] * LANES
        store_rows4(levels, entry * LANES, (load(h, at), load(h, h.shape[1] + at), zero, zero))
    return levels


@inner
def _push(
    work: _SeamScratch,
    tables: SeamTables,
    site: int,
    count: int,
    q: tuple[float, float],
    levels: Floats,
    received: Floats,
) -> tuple[float, float]:
    """∂E/∂r = Σ_m q_i b′ + max(λ_i - λ_j, 0) (h_j - h_i) c′. Return G_i and the atom's share."""
    own_x = own_y = own_z = whole = share = zero = splat(0.0)
    for at in range(0, count, LANES):
        h0, h1, _, _ = gather4(levels, work.sites, at)
        rise0, rise1 = h0 - levels[4 * site], h1 - levels[4 * site + 1]
        fall = maximum(work.records[4 * site + 3] - load(work.bonds, 6 * at + 5 * LANES), 0.0)
        c0, c1 = _cubic(work, tables, at, as_int(C0)), _cubic(work, tables, at, as_int(C1))
        b0, b1 = _cubic(work, tables, at, as_int(B0)), _cubic(work, tables, at, as_int(B1))
        flow = rise0 * c0[0] + rise1 * c1[0]
        whole, share = whole + flow, share + fall * flow
        slope = b0[1] * q[0] + b1[1] * q[1] + fall * (rise0 * c0[1] + rise1 * c1[1])
        push = slope * -tables.per_distance / load(work.bonds, 6 * at + 3 * LANES)
        store(work.bonds, 6 * at + PUSH, push)
        x, y, z = load3(work.bonds, 6 * at)
        x, y, z = push * x, push * y, push * z
        scatter_add4(received, work.sites, at, (x, y, z, zero))
        own_x, own_y, own_z = own_x - x, own_y - y, own_z - z
    for axis, own in enumerate((own_x, own_y, own_z)):
        received[4 * site + axis] += total(own)
    return total(whole), total(share)
