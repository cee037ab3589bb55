"""Σ_i w_i Σ_j φ_ab(r_ij). Each pair is met once, and the lanes are eight partners of one atom."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import site_records, site_values, site_zeros
from apserver.geometry.pairs import (
    PairList,
    half_patch,
    has_weights,
    list_pairs,
    new_pair_list,
    tally_pairs,
)
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.sums import SCALAR, deposit, keep_virial, site_virial
from apserver.geometry.tally import PUSH, Totals, deposit_tally, new_tally
from apserver.models.splines import cubic, cubic_slope
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.lanes import (
    difference,
    dot,
    empty_as,
    least,
    load,
    load3,
    minimum,
    splat_as,
    sqrt,
    store,
    store_each,
    total,
    truncate,
)
from apserver.runtime.simd.records import (
    gather,
    gather4,
    gather4_from,
    scatter_with_recoil,
    splat_row4,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team_kernel import team_kernel

ROW = 8  # floats: the cubics of φ_ab and of φ_ba
COLUMNS = 6  # of a bond: x, y, z, r and then f / r, t and then φ, and the partner's weight


class PairTable(NamedTuple):
    """The pair functions as cubics."""

    cubics: Floats  # (a, b, intervals + 1, 8); the last row is zero
    per_distance: float  # intervals in one Å
    cutoff: float  # Å


@team_kernel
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
        pairs = new_pair_list(patch, weights)
        if not has_weights(pairs):
            continue
        received = site_zeros(patch, 4)
        like, room = table.cubics[0, 0, 0], len(pairs.sites)
        records = site_records(patch, weights, like)
        species = site_values(patch, placed.species, like)
        rows, bonds = np.empty(room, np.int32), empty_as(like, COLUMNS * room)
        first, end = groups_of(placed, block)
        closest, tally = np.inf, new_tally(patch, slot_virials)
        for entry in range(end - first):
            vectors = list_pairs(placed, patch, entry, table.cutoff, pairs)
            closest = min(closest, _measure(table, records, species, pairs, vectors, rows, bonds))
            _look_up(table, records, pairs, vectors, rows, bonds, received)
            _push(pairs, vectors, bonds, received)
            tally_pairs(pairs, vectors, bonds, as_int(COLUMNS), tally)
        deposit(patch, received, sums, locks)
        deposit_tally(patch, tally, slot_virials, locks)
        keep_virial(site_virial(patch, received), virials, block)
        if closest < placed.overlap[0]:
            virials[block, 0] = np.nan


@inner
def _measure(
    table: PairTable,
    records: Floats,
    species: Floats,
    pairs: PairList,
    vectors: int,
    rows: Ints,
    bonds: Floats,
) -> float:
    """Fill `bonds`, and `rows` with offsets in the table. Return the shortest distance."""
    elements, points = float(table.cubics.shape[0]), float(table.cubics.shape[2])
    closest = splat_as(records, np.inf)
    for v in range(vectors):
        site, first = pairs.owners[v], pairs.firsts[v]
        x, y, z, weight = gather4(records, pairs.sites, first)
        x, y, z = difference((x, y, z), splat_row4(records, site))
        r = sqrt(dot((x, y, z), (x, y, z)))
        closest, steps = minimum(closest, r), minimum(r * table.per_distance, points - 1.0)
        row = interval = truncate(steps)
        if elements > 1.0:
            row += (gather(species, pairs.sites, first) + species[site] * elements) * points
        store(rows, v * LANES, row * float(ROW))
        store_each(bonds, v * COLUMNS * LANES, (x, y, z, r, steps - interval, weight))
    return least(closest)


@inner
def _look_up(
    table: PairTable,
    records: Floats,
    pairs: PairList,
    vectors: int,
    rows: Ints,
    bonds: Floats,
    received: Floats,
) -> None:
    """Find f / r and φ, with -f = w_i φ′_ab + w_j φ′_ba."""
    for v in range(vectors):
        site, bond = pairs.owners[v], v * COLUMNS * LANES
        r, t, weight = load3(bonds, bond + PUSH)
        factor = -table.per_distance / r  # in `_measure` it would queue behind the root
        c = gather4_from(table.cubics, rows, v * LANES, 0)
        energy, slope = cubic(c, t), cubic_slope(c, t)
        by_t = splat_row4(records, site)[3] * slope
        if len(table.cubics) > 1:
            own_energy, c = energy, gather4_from(table.cubics, rows, v * LANES, 4)
            energy, slope = cubic(c, t), cubic_slope(c, t)
            received[4 * site + SCALAR] += total(own_energy - energy)  # the recoil adds the rest
        store_each(bonds, bond + PUSH, ((by_t + weight * slope) * factor, energy))


@inner
def _push(pairs: PairList, vectors: int, bonds: Floats, received: Floats) -> None:
    """It is a loop of its own, since a CPU overlaps short turns better than long ones."""
    for v in range(vectors):
        bond = v * COLUMNS * LANES
        x, y, z = load3(bonds, bond)
        push, energy = load(bonds, bond + PUSH), load(bonds, bond + PUSH + LANES)
        terms = push * x, push * y, push * z, energy
        scatter_with_recoil(received, pairs.sites, pairs.firsts[v], pairs.owners[v], terms)
