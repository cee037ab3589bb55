"""Σ_i w_i E_i with E_i = F(ρ_i) + ½ Σ_j φ(r_ij), in three passes: ρ, F, forces.

The lanes of a vector are eight partners of one atom. Each pass first measures all the bonds of a
group and then looks them up, because short loops let the CPU overlap more of the waiting.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    GROUP_OF,
    Patch,
    point_at,
    site_records,
    site_values,
    site_zeros,
)
from apserver.geometry.overlap import OVERLAP
from apserver.geometry.pairs import PairList, half_patch, list_pairs, new_pair_list, tally_pairs
from apserver.geometry.placement import FAR, Placement, groups_of
from apserver.geometry.sums import SCALAR, SUM, deposit, keep_virial, site_virial
from apserver.geometry.tally import PUSH, Totals, deposit_tally, new_tally
from apserver.models.eam.tables import PAIR, ROW, EamTables
from apserver.models.hermite import cubic, cubic_slope
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.atomics import QUANTUM, lock, quantise, unlock
from apserver.runtime.simd.lanes import (
    add_to,
    aligned_empty,
    difference,
    dot,
    gather,
    gather4,
    gather4_from,
    if_below,
    least,
    load,
    load3,
    maximum,
    minimum,
    scatter_add,
    scatter_add4,
    splat,
    sqrt,
    store,
    total,
    truncate,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec


class Measured(NamedTuple):
    """What is measured for each place of a `PairList`."""

    rows: Ints  # offset in `radial` of the bond's row, seen from the centre
    mirror_rows: Ints  # the same seen from the partner; alloys only
    fractions: Floats  # t of the cubic
    geometry: Floats  # flat (vectors, 5, 8) x, y, z to the partner, 1/r (then f / r), its w F′


@helper
def _new_measured(pairs: PairList) -> Measured:
    size = len(pairs.sites)
    rows, mirror_rows = np.empty(size, np.int32), np.empty(size, np.int32)
    return Measured(rows, mirror_rows, aligned_empty(size), aligned_empty(5 * size))


@inner
def _locate(tables: EamTables, r: Vec, own: float, other: Vec, bonds: Measured, at: int) -> None:
    """Note the table rows for distances r between species `own` and `other`."""
    elements, points = float(tables.radial.shape[0]), float(tables.radial.shape[2])
    steps = minimum(r * tables.per_distance, points - 1.0)
    row = minimum(truncate(steps), points - 2.0)
    store(bonds.fractions, at, steps - row)
    row = if_below(r, 0.5 * FAR, row, points - 1.0)  # padding takes the row of zeros
    if elements == 1.0:
        store(bonds.rows, at, row * float(ROW))
    else:
        store(bonds.rows, at, ((own * elements + other) * points + row) * float(ROW))
        store(bonds.mirror_rows, at, ((other * elements + own) * points + row) * float(ROW))


@kernel
def sum_densities(
    tickets: Ints,
    placed: Placement,
    tables: EamTables,
    weights: Floats,
    density: Floats,
    locks: Ints,
) -> None:
    """Add ρ_i = Σ_j ρ_{b→a}(r_ij) to `density` (slots,). It is complete wherever w_i > 0."""
    for block in claimed(tickets, len(placed.blocks)):
        patch = half_patch(placed, block, tables.cutoff)
        pairs = new_pair_list(patch, weights)
        bonds = _new_measured(pairs)
        records = site_records(patch, placed.species)
        received = site_zeros(patch, 1)
        first, end = groups_of(placed, block)
        for entry in range(end - first):
            list_pairs(placed, patch, entry, tables.cutoff, pairs)
            _measure_distances(tables, patch, entry, records, pairs, bonds)
            _add_densities(tables, entry, pairs, bonds, received)
        for entry in range(patch.size):
            group = patch.entries[entry, GROUP_OF]
            term = quantise(load(received, entry * LANES), tables.density_quantum)
            lock(locks, group)
            add_to(density, group * LANES, term)
            unlock(locks, group)


@inner
def _measure_distances(
    tables: EamTables, patch: Patch, entry: int, records: Floats, pairs: PairList, bonds: Measured
) -> None:
    for lane in range(LANES):
        site = entry * LANES + lane
        centre, own = point_at(patch.positions, site), records[4 * site + 3]
        for at in range(pairs.bounds[lane], pairs.bounds[lane + 1], LANES):
            x, y, z, other = gather4(records, pairs.sites, at)
            bond = difference((x, y, z), centre)
            _locate(tables, sqrt(dot(bond, bond)), own, other, bonds, at)


@inner
def _add_densities(
    tables: EamTables, entry: int, pairs: PairList, bonds: Measured, received: Floats
) -> None:
    for lane in range(LANES):
        own_sum = splat(0.0)
        for at in range(pairs.bounds[lane], pairs.bounds[lane + 1], LANES):
            t = load(bonds.fractions, at)
            density = cubic(gather4_from(tables.radial, bonds.rows, at, 0), t)
            own_sum += density
            if len(tables.radial) > 1:
                density = cubic(gather4_from(tables.radial, bonds.mirror_rows, at, 0), t)
            scatter_add(received, pairs.sites, at, density)
        received[entry * LANES + lane] += total(own_sum)


@kernel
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


@kernel
def sum_forces(
    tickets: Ints,
    placed: Placement,
    tables: EamTables,
    weights: Floats,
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
        bonds = _new_measured(pairs)
        records = site_records(patch, slopes)
        species, site_weights = site_values(patch, placed.species), site_values(patch, weights)
        received, tally = site_zeros(patch, 4), new_tally(patch, slot_virials)
        uniform = _all_have_weight_one(placed, patch, site_weights)
        closest = np.inf
        first, end = groups_of(placed, block)
        for entry in range(end - first):
            list_pairs(placed, patch, entry, tables.cutoff, pairs)
            closest = min(
                closest, _measure_bonds(tables, patch, entry, records, species, pairs, bonds)
            )
            _add_forces(tables, entry, records, site_weights, uniform, pairs, bonds, received)
            tally_pairs(pairs, entry, bonds.geometry, as_int(5), tally)
        deposit(patch, received, sums, locks)
        deposit_tally(patch, tally, slot_virials, locks)
        keep_virial(site_virial(patch, received), virials, block)
        if closest < OVERLAP:
            virials[block, 0] = np.nan


@inner
def _all_have_weight_one(placed: Placement, patch: Patch, site_weights: Floats) -> bool:
    lowest = splat(1.0)
    for entry in range(patch.size):
        atoms = load(placed.atoms, patch.entries[entry, GROUP_OF] * LANES)
        lowest = minimum(lowest, if_below(atoms, 0.0, 1.0, load(site_weights, entry * LANES)))
    return least(lowest) == 1.0


@inner
def _measure_bonds(
    tables: EamTables,
    patch: Patch,
    entry: int,
    records: Floats,
    species: Floats,
    pairs: PairList,
    bonds: Measured,
) -> float:
    """Fill `bonds` and return the shortest distance."""
    closest = splat(np.inf)
    for lane in range(LANES):
        site = entry * LANES + lane
        centre = point_at(patch.positions, site)
        for at in range(pairs.bounds[lane], pairs.bounds[lane + 1], LANES):
            x, y, z, slope = gather4(records, pairs.sites, at)
            bond = difference((x, y, z), centre)
            r = sqrt(dot(bond, bond))
            closest = minimum(closest, r)
            other = gather(species, pairs.sites, at) if len(tables.radial) > 1 else splat(0.0)
            _locate(tables, r, species[site], other, bonds, at)
            for axis in range(3):
                store(bonds.geometry, 5 * at + axis * LANES, bond[axis])
            store(bonds.geometry, 5 * at + 3 * LANES, 1.0 / r)
            store(bonds.geometry, 5 * at + 4 * LANES, slope)
    return least(closest)


@inner
def _add_forces(
    tables: EamTables,
    entry: int,
    records: Floats,
    weights: Floats,
    uniform: bool,
    pairs: PairList,
    bonds: Measured,
    received: Floats,
) -> None:
    """dE/dr = w_i F′_i ρ′_{j→i} + w_j F′_j ρ′_{i→j} + ½ (w_i + w_j) φ′, and each atom gets ½ φ."""
    for lane in range(LANES):
        site = entry * LANES + lane
        own_slope, own_weight = records[4 * site + 3], weights[site]
        own_x = own_y = own_z = own_energy = splat(0.0)
        for at in range(pairs.bounds[lane], pairs.bounds[lane + 1], LANES):
            t = load(bonds.fractions, at)
            x, y, z = load3(bonds.geometry, 5 * at)
            per_r = load(bonds.geometry, 5 * at + 3 * LANES)
            to_centre = to_partner = cubic_slope(gather4_from(tables.radial, bonds.rows, at, 0), t)
            if len(tables.radial) > 1:
                to_partner = cubic_slope(gather4_from(tables.radial, bonds.mirror_rows, at, 0), t)
            embedding = (
                own_slope * to_centre + load(bonds.geometry, 5 * at + 4 * LANES) * to_partner
            )
            r_phi = gather4_from(tables.radial, bonds.rows, at, PAIR)
            phi = cubic(r_phi, t) * per_r
            phi_slope = (cubic_slope(r_phi, t) * tables.per_distance - phi) * per_r
            if not uniform:
                phi_slope *= 0.5 * (own_weight + gather(weights, pairs.sites, at))
            push = (embedding * -tables.per_distance - phi_slope) * per_r
            store(bonds.geometry, 5 * at + PUSH, push)
            x, y, z, energy = push * x, push * y, push * z, 0.5 * phi
            scatter_add4(received, pairs.sites, at, (x, y, z, energy))
            own_x, own_y, own_z, own_energy = own_x - x, own_y - y, own_z - z, own_energy + energy
        for column, own in enumerate((own_x, own_y, own_z, own_energy)):
            received[4 * site + column] += total(own)
