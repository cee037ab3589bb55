"""The halo: d_i = Σ_k w(r_ik) S(|x_k|), where the step S is exactly 0 in thermal bulk.

Only atoms with S > 0, the sources, are visited, both for d and for its gradient.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.ghosts import (
    GROUP_OF,
    Patch,
    gather_patch,
    node_box,
    point_at,
    site_of,
    site_values,
    site_zeros,
)
from apserver.geometry.nearby import entries_near, leave_out, site_box
from apserver.geometry.placement import GROUP, Placement, any_nonzero, groups_of, light_tasks
from apserver.geometry.sums import (
    SUM,
    columns_to_records,
    deposit,
    keep_virial,
    new_locks,
    site_virial,
)
from apserver.geometry.tally import Totals, deposit_tally, new_tally, tally_entry
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.atomics import QUANTUM, lock, quantise, unlock
from apserver.runtime.simd.lanes import (
    Number,
    add_to,
    difference,
    dot,
    if_below,
    lanes_below,
    load,
    load3,
    maximum,
    splat,
    sqrt,
    store,
    total,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import Static, traced
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.transition import transition, transition_slope

Range = tuple[float, float]


@dataclass(frozen=True)
class Falloff(Static):
    """The weight of a source at a distance r: here the paper's w, from r_lo to r_hi."""

    def weight(self, r: Vec, low: Number, high: Number) -> Vec:
        return transition(r, low, high)

    def slope(self, r: Vec, low: Number, high: Number) -> Vec:
        return transition_slope(r, low, high)


Spread = tuple[Falloff, float, float]  # with r_lo and r_hi


@traced
def _weight(r: Vec, spread: Any) -> Vec:
    return Vec.of(spread[0].weight(r, *spread[1:]))


@traced
def _weight_slope(r: Vec, spread: Any) -> Vec:
    return Vec.of(spread[0].slope(r, *spread[1:]))


def add_sources(
    placed: Placement,
    falloff: Falloff,
    radii: Range,
    sources: Floats,
    sums: Floats,
    team: Team,
    enough: float = np.inf,
) -> None:
    """Put Σ_k w(r_ik) S_k in `sums` (slots,), which are 0. Beyond `enough`, a part of it may do."""
    is_settled, tables = np.zeros(len(placed.positions), np.bool_), (placed, falloff, radii)
    if enough < np.inf:
        team.run(settle_groups, light_tasks(placed), *tables, enough, sources, sums, is_settled)
    tasks = len(placed.blocks)
    team.run(sum_sources, tasks, *tables, sources, sums, new_locks(placed), is_settled)


def within(
    placed: Placement,
    marked: Flags,
    radius: float,
    team: Team,
    border: Border = ALONE,
    least: int = 1,
) -> Flags:
    """Return, by slot, the atoms with `least` marked ones within a radius, themselves included."""
    sums = np.zeros(len(marked))
    radii, sources = (radius, radius + 1e-6), marked.astype(np.float64)
    add_sources(placed, Falloff(), radii, sources, sums, team)
    border.collect(sums)
    return np.asarray((sums > least - 0.5) & (placed.atoms >= 0))


@inner
def size_of(placed: Placement, x: Floats, at: int) -> Vec:
    """Return |x| for eight slots, and 0 in empty lanes."""
    square = splat(0.0)
    for component in range(len(x)):
        own = load(x, component * x.shape[1] + at)
        square += own * own
    return if_below(load(placed.atoms, at), 0.0, 0.0, sqrt(square))


@team_kernel
def find_sources(
    tickets: Ints, placed: Placement, step: Range, x: Floats, sources: Floats, slopes: Floats
) -> None:
    """From x (components, slots) to S, and to S′ / |x|, which times x is ∂S/∂x."""
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for at in range(first * LANES, end * LANES, LANES):
            size = size_of(placed, x, at)
            source = maximum(1.0 - transition(size, step[0], step[1]), 0.0)
            slope = -transition_slope(size, step[0], step[1]) / size
            store(slopes, at, if_below(step[0], size, slope, 0.0))
            store(sources, at, if_below(step[0], size, source, 0.0))


@team_kernel
def settle_groups(
    tickets: Ints,
    placed: Placement,
    falloff: Falloff,
    radii: Range,
    enough: float,
    sources: Floats,
    sums: Floats,
    is_settled: Flags,
) -> None:
    """Mark the groups whose own sources give each of their atoms `enough`, and keep those sums."""
    spread, positions = (falloff, radii[0], radii[1]), placed.positions.ravel()
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for group in range(first, end):
            if lanes_below(0.0, load(sources, group * LANES)):
                own = if_below(load(placed.atoms, group * LANES), 0.0, enough, 0.0)
                for slot in range(group * LANES, (group + 1) * LANES):
                    bond = difference(load3(positions, group * GROUP), point_at(positions, slot))
                    own += _weight(sqrt(dot(bond, bond)), spread) * sources[slot]
                if not lanes_below(own, enough):
                    is_settled[group] = True
                    store(sums, group * LANES, own)


@team_kernel
def sum_sources(
    tickets: Ints,
    placed: Placement,
    falloff: Falloff,
    radii: Range,
    sources: Floats,
    sums: Floats,
    locks: Ints,
    is_settled: Flags,
) -> None:
    """Add Σ_k w(r_ik) S_k to `sums` (slots,), but for the groups that are settled."""
    spread = falloff, radii[0], radii[1]
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(sources, first, end):
            continue
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), spread[2], as_int(0))
        if not leave_out(patch, is_settled):
            continue
        received, entries = site_zeros(patch, 1), np.empty(patch.size + LANES, np.int32)
        for slot in range(first * LANES, end * LANES):
            if sources[slot] > 0.0:
                _shine(patch, spread, site_of(patch, slot), sources[slot], entries, received)
        for entry in range(patch.size):
            group = patch.entries[entry, GROUP_OF]
            lock(locks, group)
            add_to(sums, group * LANES, quantise(load(received, entry * LANES), QUANTUM))
            unlock(locks, group)


@inner
def _shine(
    patch: Patch, spread: Spread, site: int, source: float, entries: Ints, received: Floats
) -> None:
    centre = point_at(patch.positions, site)
    for k in range(entries_near(patch, site_box(patch, site), spread[2], entries)):
        bond = difference(load3(patch.positions, entries[k] * GROUP), centre)
        weight = _weight(sqrt(dot(bond, bond)), spread)
        add_to(received, entries[k] * LANES, weight * source)


@team_kernel
def pull_back_sources(
    tickets: Ints,
    placed: Placement,
    falloff: Falloff,
    radii: Range,
    sources: Floats,
    slopes: tuple[Floats, Floats],
    by_d: Floats,
    by_x: Floats,
    out: Totals,
) -> None:
    """∂E/∂S_k = Σ_i (∂E/∂d_i) w(r_ik), and ∂E/∂r_ik = (∂E/∂d_i) S_k w′(r_ik).

    `slopes` has x and S′ / |x|. `by_x` gets ∂E/∂x at the sources, and `out` the force through w.
    """
    (x, per_size), spread = slopes, (falloff, radii[0], radii[1])
    sums, virials, locks, slot_virials = out
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(sources, first, end):
            continue
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), spread[2], as_int(0))
        site_by_d, received = site_values(patch, by_d, by_d), site_zeros(patch, 4)
        if not any_nonzero(site_by_d, as_int(0), patch.size):
            continue
        tally = new_tally(patch, slot_virials)
        entries = np.empty(patch.size + LANES, np.int32)
        for slot in range(first * LANES, end * LANES):
            if sources[slot] > 0.0:
                site = site_of(patch, slot)
                by_source = _pull(
                    patch, spread, site, sources[slot], site_by_d, entries, received, tally
                )
                for component in range(len(x)):
                    by_x[component, slot] = by_source * per_size[slot] * x[component, slot]
        columns_to_records(patch, received)
        deposit(patch, received, sums, locks)
        deposit_tally(patch, tally, slot_virials, locks)
        keep_virial(site_virial(patch, received), virials, block)


@inner
def _pull(
    patch: Patch,
    spread: Spread,
    site: int,
    source: float,
    site_by_d: Floats,
    entries: Ints,
    received: Floats,
    tally: Floats,
) -> float:
    """Add one source's forces to `received`, flat (entries, 4, 8), and return its ∂E/∂S."""
    centre = point_at(patch.positions, site)
    own_x = own_y = own_z = by_source = splat(0.0)
    for k in range(entries_near(patch, site_box(patch, site), spread[2], entries)):
        entry = entries[k]
        by_d = load(site_by_d, entry * LANES)
        if lanes_below(0.0, by_d * by_d):
            x, y, z = difference(load3(patch.positions, entry * GROUP), centre)
            r = sqrt(maximum(dot((x, y, z), (x, y, z)), 1e-60))  # the atom itself has w′ = 0
            by_source += by_d * _weight(r, spread)
            push = by_d * _weight_slope(r, spread) * -source / r
            for axis, part in enumerate((x, y, z)):
                add_to(received, entry * SUM + axis * LANES, push * part)
            own_x, own_y, own_z = own_x - push * x, own_y - push * y, own_z - push * z
            if len(tally):
                tally_entry(tally, site, entry, (x, y, z), push)
    for axis, own in enumerate((own_x, own_y, own_z)):
        received[site // LANES * SUM + axis * LANES + site % LANES] += total(own)
    return total(by_source)
