"""Σ_i w_i E_i with E_i = F(ρ_i) + ½ Σ_j φ(r_ij), in three passes: ρ, F, forces.

The lanes of a vector are eight partners of one atom. Each pass first measures all the bonds of a
group and then looks them up, because short loops let the CPU overlap more of the waiting.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import GROUP_OF, Patch, site_records, site_values, site_zeros
from apserver.geometry.kept_pairs import KeptPairs, keep_pairs, restore_pairs, shelf_of
from apserver.geometry.pairs import (
    PairList,
    half_patch,
    has_weights,
    list_pairs,
    new_pair_list,
    tally_pairs,
)
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.sums import SCALAR, SUM, deposit, keep_virial, site_virial
from apserver.geometry.tally import PUSH, Totals, deposit_tally, new_tally
from apserver.models.eam.tables import PAIR, ROW, EamTables
from apserver.models.splines import cubic, cubic_slope
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.atomics import QUANTUM, lock, quantise, unlock
from apserver.runtime.simd.lanes import (
    add_to,
    difference,
    dot,
    empty_as,
    if_below,
    least,
    load,
    load3,
    maximum,
    minimum,
    splat,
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
    scatter_add,
    scatter_with_recoil,
    splat_row4,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel

COLUMNS = 5  # of a measured bond: x, y, z to the partner, 1/r (then f / r), and its w F′


class Measured(NamedTuple):
    """What is measured for each vector of a `PairList`, in the precision of the radial table."""

    rows: Ints  # flat (vectors, 8) offset in `radial` of the bond's row, seen from the centre
    mirror_rows: Ints  # the same seen from the partner; alloys only
    fractions: Floats  # flat (vectors, 8) t of the cubic
    geometry: Floats  # flat (vectors, COLUMNS, 8)


@helper
def _new_measured(pairs: PairList, like: Floats) -> Measured:
    size = len(pairs.sites)
    rows, mirror_rows = np.empty(size, np.int32), np.empty(size, np.int32)
    return Measured(rows, mirror_rows, empty_as(like, size), empty_as(like, COLUMNS * size))


@inner
def _locate(tables: EamTables, r2: Vec, own: Vec, other: Vec, bonds: Measured, v: int) -> Vec:
    """Note the table rows for squared distances between species `own` and `other`. Return r."""
    r = sqrt(r2)
    elements, points = float(tables.radial.shape[0]), float(tables.radial.shape[2])
    steps = minimum(r * tables.per_distance, points - 1.0)
    row = minimum(truncate(steps), points - 2.0)
    store(bonds.fractions, v * LANES, steps - row)
    row = if_below(r2, tables.cutoff * tables.cutoff, row, points - 1.0)  # or else the row of zeros
    if elements == 1.0:
        store(bonds.rows, v * LANES, row * float(ROW))
    else:
        store(bonds.rows, v * LANES, ((own * elements + other) * points + row) * float(ROW))
        store(bonds.mirror_rows, v * LANES, ((other * elements + own) * points + row) * float(ROW))
    return r


@team_kernel
def sum_densities(
    tickets: Ints,
    placed: Placement,
    tables: EamTables,
    weights: Floats,
    kept: KeptPairs,
    density: Floats,
    locks: Ints,
) -> None:
    """Add ρ_i = Σ_j ρ_{b→a}(r_ij) to `density` (slots,). It is complete wherever w_i > 0."""
    for block in claimed(tickets, len(placed.blocks)):
        patch = half_patch(placed, block, tables.cutoff)
        pairs = new_pair_list(patch, weights)
        if not has_weights(pairs):
            continue
        bonds = _new_measured(pairs, tables.radial[0, 0, 0])
        records = site_records(patch, placed.species, bonds.fractions)
        received = site_zeros(patch, 1)
        first, end = groups_of(placed, block)
        shelf = shelf_of(kept, patch, first, end)
        for entry in range(end - first):
            vectors = list_pairs(placed, patch, entry, tables.cutoff, pairs)
            shelf = keep_pairs(kept, first + entry, pairs, vectors, shelf)
            _measure_distances(tables, records, pairs, vectors, bonds)
            _add_densities(tables, pairs, vectors, bonds, received)
        for entry in range(patch.size):
            group = patch.entries[entry, GROUP_OF]
            term = quantise(load(received, entry * LANES), tables.density_quantum)
            lock(locks, group)
            add_to(density, group * LANES, term)
            unlock(locks, group)


@inner
def _measure_distances(
    tables: EamTables, records: Floats, pairs: PairList, vectors: int, bonds: Measured
) -> None:
    for v in range(vectors):
        centre = splat_row4(records, pairs.owners[v])
        x, y, z, other = gather4(records, pairs.sites, pairs.firsts[v])
        bond = difference((x, y, z), centre)
        _locate(tables, dot(bond, bond), centre[3], other, bonds, v)


@inner
def _add_densities(
    tables: EamTables, pairs: PairList, vectors: int, bonds: Measured, received: Floats
) -> None:
    for v in range(vectors):
        t = load(bonds.fractions, v * LANES)
        own = density = cubic(gather4_from(tables.radial, bonds.rows, v * LANES, 0), t)
        if len(tables.radial) > 1:
            density = cubic(gather4_from(tables.radial, bonds.mirror_rows, v * LANES, 0), t)
        scatter_add(received, pairs.sites, pairs.firsts[v], density)
        received[pairs.owners[v]] += total(splat_as(received, own))


@team_kernel
def embed(
    tickets: Ints,
    placed: Placement,
    tables: EamTables,
    weights: Floats,
    density: Floats,
    sums: Floats,
) -> None:
    """Start each E_i as F(ρ_i), and replace ρ_i in `density` with w_i F′(ρ_i)."""
    rows = np.empty(LANES, np.int32)
    cubics = float(tables.embedding.shape[1])
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for group in range(first, end):
            rho = load(density, group * LANES)
            steps = minimum(rho * tables.per_density, cubics)
            row = minimum(truncate(maximum(steps, 0.0)), cubics - 1.0)
            store(rows, 0, (load(placed.species, group * LANES) * cubics + row) * 4.0)
            of_density = gather4_from(tables.embedding, rows, 0, 0)
            slope = cubic_slope(of_density, steps - row) * tables.per_density
            energy = cubic(of_density, steps - row) + slope * maximum(rho - tables.density_max, 0.0)
            store(sums, group * SUM + SCALAR * LANES, quantise(energy, QUANTUM))
            store(density, group * LANES, slope * load(weights, group * LANES))


@team_kernel
def sum_forces(
    tickets: Ints,
    placed: Placement,
    tables: EamTables,
    weights: Floats,
    kept: KeptPairs,
    slopes: Floats,
    out: Totals,
) -> None:
    """Add the forces and pair energies to the sums of `out`, given `slopes` = w F′ (slots,).

    Its virials (blocks, 6) get each block's part, or NaN if two of its atoms overlap.
    """
    sums, virials, locks, slot_virials = out
    for block in claimed(tickets, len(placed.blocks)):
        patch = half_patch(placed, block, tables.cutoff)
        pairs = new_pair_list(patch, weights)
        if not has_weights(pairs):
            continue
        like = tables.radial[0, 0, 0]
        bonds, records = _new_measured(pairs, like), site_records(patch, slopes, like)
        species = site_values(patch, placed.species, like)
        site_weights = site_values(patch, weights, like)
        received, tally = site_zeros(patch, 4), new_tally(patch, slot_virials)
        uniform = _all_have_weight_one(placed, patch, weights)
        closest = np.inf
        first, end = groups_of(placed, block)
        for entry in range(end - first):
            vectors = restore_pairs(kept, first + entry, pairs)
            if vectors < 0:
                vectors = list_pairs(placed, patch, entry, tables.cutoff, pairs)
            closest = min(closest, _measure_bonds(tables, records, species, pairs, vectors, bonds))
            _add_forces(tables, records, site_weights, uniform, pairs, vectors, bonds, received)
            tally_pairs(pairs, vectors, bonds.geometry, as_int(COLUMNS), tally)
        deposit(patch, received, sums, locks)
        deposit_tally(patch, tally, slot_virials, locks)
        keep_virial(site_virial(patch, received), virials, block)
        if closest < placed.overlap[0]:
            virials[block, 0] = np.nan


@inner
def _all_have_weight_one(placed: Placement, patch: Patch, weights: Floats) -> bool:
    lowest = splat(1.0)
    for entry in range(patch.size):
        at = patch.entries[entry, GROUP_OF] * LANES
        lowest = minimum(lowest, if_below(load(placed.atoms, at), 0.0, 1.0, load(weights, at)))
    return least(lowest) == 1.0


@inner
def _measure_bonds(
    tables: EamTables,
    records: Floats,
    species: Floats,
    pairs: PairList,
    vectors: int,
    bonds: Measured,
) -> float:
    """Fill `bonds` and return the shortest distance."""
    closest = own = other = splat_as(records, np.inf)
    for v in range(vectors):
        site, at = pairs.owners[v], pairs.firsts[v]
        x, y, z, slope = gather4(records, pairs.sites, at)
        x, y, z = difference((x, y, z), splat_row4(records, site))
        if len(tables.radial) > 1:
            own, other = splat_as(species, species[site]), gather(species, pairs.sites, at)
        r = _locate(tables, dot((x, y, z), (x, y, z)), own, other, bonds, v)
        closest = minimum(closest, r)
        store_each(bonds.geometry, v * COLUMNS * LANES, (x, y, z, 1.0 / r, slope))
    return least(closest)


@inner
def _add_forces(
    tables: EamTables,
    records: Floats,
    weights: Floats,
    uniform: bool,
    pairs: PairList,
    vectors: int,
    bonds: Measured,
    received: Floats,
) -> None:
    """dE/dr = w_i F′_i ρ′_{j→i} + w_j F′_j ρ′_{i→j} + ½ (w_i + w_j) φ′, and each atom gets ½ φ."""
    for v in range(vectors):
        site, first = pairs.owners[v], pairs.firsts[v]
        at, bond = v * LANES, v * COLUMNS * LANES
        t, per_r = load(bonds.fractions, at), load(bonds.geometry, bond + 3 * LANES)
        to_centre = to_partner = cubic_slope(gather4_from(tables.radial, bonds.rows, at, 0), t)
        if len(tables.radial) > 1:
            to_partner = cubic_slope(gather4_from(tables.radial, bonds.mirror_rows, at, 0), t)
        embedding = splat_row4(records, site)[3] * to_centre
        embedding += load(bonds.geometry, bond + 4 * LANES) * to_partner
        r_phi = gather4_from(tables.radial, bonds.rows, at, PAIR)
        phi = cubic(r_phi, t) * per_r
        phi_slope = (cubic_slope(r_phi, t) * tables.per_distance - phi) * per_r
        if not uniform:
            phi_slope *= 0.5 * (weights[site] + gather(weights, pairs.sites, first))
        push = (embedding * -tables.per_distance - phi_slope) * per_r
        store(bonds.geometry, bond + PUSH, push)
        x, y, z = load3(bonds.geometry, bond)
        terms = push * x, push * y, push * z, 0.5 * phi
        scatter_with_recoil(received, pairs.sites, first, site, terms)
