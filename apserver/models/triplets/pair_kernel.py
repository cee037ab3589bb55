"""Σ_i w_i Σ_j φ_ab(r_ij). Each pair is met once, and the lanes are eight partners of one atom."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import Patch, point_at, site_records, site_values, site_zeros
from apserver.geometry.overlap import OVERLAP
from apserver.geometry.pairs import PairList, half_patch, list_pairs, new_pair_list, tally_pairs
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.geometry.tally import PUSH, Totals, deposit_tally, new_tally
from apserver.models.hermite import cubic, cubic_slope
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.lanes import (
    aligned_empty,
    difference,
    dot,
    gather,
    gather4,
    gather4_from,
    least,
    load3,
    minimum,
    scatter_add4,
    splat,
    sqrt,
    store,
    total,
    truncate,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES

ROW = 8  # floats: the cubics of φ_ab and of φ_ba
COLUMNS = 6  # of a measured bond: x, y, z, 1/r (then f / r), t and the partner's weight


class PairTable(NamedTuple):
    cubics: Floats  # (a, b, intervals + 1, 8); the last row is zero
    per_distance: float  # intervals in one Å
    cutoff: float  # Å


@kernel
def add_pairs(
    tickets: Ints,
    table: PairTable,
    placed: Placement,
    weights: Floats,
    out: Totals,
) -> None:
    """Add forces and energies to the sums of `out`. Its virials get NaN if atoms overlap."""
    sums, virials, locks, slot_virials = out
    for block in claimed(tickets, len(placed.blocks)):
        patch = half_patch(placed, block, table.cutoff)
        pairs, received = new_pair_list(patch, weights), site_zeros(patch, 4)
        records, species = site_records(patch, weights), site_values(patch, placed.species)
        rows, bonds = (
            np.empty(len(pairs.sites), np.int32),
            aligned_empty(COLUMNS * len(pairs.sites)),
        )
        first, end = groups_of(placed, block)
        closest, tally = np.inf, new_tally(patch, slot_virials)
        for entry in range(end - first):
            list_pairs(placed, patch, entry, table.cutoff, pairs)
            shortest = _measure(table, patch, entry, records, species, pairs, rows, bonds)
            closest = min(closest, shortest)
            _push(table, entry, records, pairs, rows, bonds, received)
            tally_pairs(pairs, entry, bonds, as_int(COLUMNS), tally)
        deposit(patch, received, sums, locks)
        deposit_tally(patch, tally, slot_virials, locks)
        keep_virial(site_virial(patch, received), virials, block)
        if closest < OVERLAP:
            virials[block, 0] = np.nan


@inner
def _measure(
    table: PairTable,
    patch: Patch,
    entry: int,
    records: Floats,
    species: Floats,
    pairs: PairList,
    rows: Ints,
    bonds: Floats,
) -> float:
    """Fill `bonds`, and `rows` with offsets in the table. Return the shortest distance."""
    elements, points = float(table.cubics.shape[0]), float(table.cubics.shape[2])
    closest = splat(np.inf)
    for lane in range(LANES):
        site = entry * LANES + lane
        centre = point_at(patch.positions, site)
        for at in range(pairs.bounds[lane], pairs.bounds[lane + 1], LANES):
            x, y, z, weight = gather4(records, pairs.sites, at)
            x, y, z = difference((x, y, z), centre)
            r = sqrt(dot((x, y, z), (x, y, z)))
            closest, steps = minimum(closest, r), minimum(r * table.per_distance, points - 1.0)
            row = interval = truncate(steps)
            if elements > 1.0:
                row += (gather(species, pairs.sites, at) + species[site] * elements) * points
            store(rows, at, row * float(ROW))
            for column, value in enumerate((x, y, z, 1.0 / r, steps - interval, weight)):
                store(bonds, COLUMNS * at + column * LANES, value)
    return least(closest)


@inner
def _push(
    table: PairTable,
    entry: int,
    records: Floats,
    pairs: PairList,
    rows: Ints,
    bonds: Floats,
    received: Floats,
) -> None:
    """dE/dr = w_i φ′_ab + w_j φ′_ba."""
    for lane in range(LANES):
        site = entry * LANES + lane
        own_x = own_y = own_z = own_energy = splat(0.0)
        for at in range(pairs.bounds[lane], pairs.bounds[lane + 1], LANES):
            x, y, z = load3(bonds, COLUMNS * at)
            per_r, t, weight = load3(bonds, COLUMNS * at + 3 * LANES)
            c = gather4_from(table.cubics, rows, at, 0)
            energy, slope = cubic(c, t), cubic_slope(c, t)
            own_energy, by_t = own_energy + energy, records[4 * site + 3] * slope
            if len(table.cubics) > 1:
                c = gather4_from(table.cubics, rows, at, 4)
                energy, slope = cubic(c, t), cubic_slope(c, t)
            push = (by_t + weight * slope) * per_r * -table.per_distance
            store(bonds, COLUMNS * at + PUSH, push)
            x, y, z = push * x, push * y, push * z
            scatter_add4(received, pairs.sites, at, (x, y, z, energy))
            own_x, own_y, own_z = own_x - x, own_y - y, own_z - z
        for column, own in enumerate((own_x, own_y, own_z, own_energy)):
            received[4 * site + column] += total(own)
