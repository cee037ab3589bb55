"""Σ_i w_i E_i for ACE, eight centres at a time.

    bonds → moments a → densities ρ → energy, and back: ∂E/∂ρ → ∂E/∂a → ∂E/∂bond

Drautz, Phys. Rev. B 99, 014104 (2019); Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021).
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import site_records, site_zeros
from apserver.geometry.overlap import OVERLAP
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SCALAR, deposit_forces_atomically, keep_virial, site_virial
from apserver.geometry.tally import deposit_tally_atomically, new_tally, tally_rows
from apserver.models.ace.bond_terms import (
    DIRECTION,
    TOGETHER,
    add_moments,
    bond_gradient,
    look_up_radial,
)
from apserver.models.ace.densities import BUNDLE, find_adjoints, find_densities
from apserver.models.ace.embedding import embed, smooth_step
from apserver.models.ace.neighbours import (
    by_neighbour_count,
    fill_rows,
    find_neighbours,
    most_rows,
    patch_of_slots,
)
from apserver.models.ace.polynomial import WIDTH
from apserver.models.ace.shape import CORE_CHANNEL, Shape
from apserver.models.ace.tables import AceTables
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.lanes import (
    aligned_empty,
    aligned_zeros,
    difference,
    dot,
    gather,
    gather4,
    least,
    load,
    minimum,
    scatter_add4,
    splat,
    sqrt,
    store,
    truncate,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES


class Batch(NamedTuple):
    """Work space for eight centres of one species. Arrays are flat, with the lane fastest."""

    centres: Ints  # (8,) sites
    weights: Floats  # (8,)
    energies: Floats  # (8,) eV
    row_bounds: Ints  # (species + 1,)
    sites: Ints  # (rows, 8)
    directions: Floats  # (rows, 4, 8) x̂, ŷ, ẑ, 1/r; in the end the first three are ∂(w E)/∂bond
    pieces: Ints  # (rows, 8) of the radial table
    offsets: Floats  # (rows, 8) r less the piece's centre, Å
    radial: Floats  # (rows, channels, 2, 8) R and dR/dr
    values: Floats  # moments, 1 and products
    adjoints: Floats  # ∂(w E)/∂values
    partials: Floats  # from the densities' forward pass, for the reverse one
    densities: Floats  # (densities, 8) ρ, and then ∂(w E)/∂ρ
    fading_rows: Ints  # (8,) of the bond that fades each centre to ZBL, or -1
    fading: Floats  # (3, 8) its ∂(w E)/∂bond through that fading


@helper
def _new_batch(tables: AceTables, rows: int) -> Batch:
    species, channels = len(tables.cutoffs), tables.radial.values.shape[1] * LANES
    polynomial = tables.polynomial
    values = (species * tables.moments + len(polynomial.products) + WIDTH) * LANES
    partials = len(polynomial.coefficients) * len(polynomial.bundles) * BUNDLE * LANES
    return Batch(
        np.empty(LANES, np.int32),
        aligned_empty(LANES),
        aligned_empty(LANES),
        np.empty(species + 1, np.int32),
        np.empty(rows * LANES, np.int32),
        aligned_empty(rows * DIRECTION),
        np.empty(rows * LANES, np.int32),
        aligned_empty(rows * LANES),
        aligned_empty(rows * channels * 2 * LANES),
        aligned_zeros(values),  # the last bundle may reach past the moments, with zero weight
        aligned_empty(values),
        aligned_empty(partials),
        aligned_empty(tables.embeddings.terms.shape[1] * LANES),
        np.empty(LANES, np.int32),
        aligned_empty(3 * LANES),
    )


@kernel
def evaluate_jobs(
    tickets: Ints,
    shape: Shape,
    tables: AceTables,
    placed: Placement,
    jobs: Jobs,
    sums: Floats,
    virials: Floats,
    slot_virials: Floats,
) -> None:
    """Add forces and each E_i to `sums`. `virials` (jobs, 6) gets NaN if atoms overlap."""
    batch, rows = _new_batch(tables, as_int(0)), 0
    for job in claimed(tickets, jobs.total[0]):
        first, end = jobs.bounds[job], jobs.bounds[job + 1]
        slots = jobs.slots[first:end]
        species = as_int(placed.species[slots[0]])
        patch = patch_of_slots(placed, slots, tables.cutoffs[species])
        records, forces = site_records(patch, placed.species), site_zeros(patch, 4)
        found = find_neighbours(patch, records, slots, tables.cutoffs[species], len(tables.cutoffs))
        if most_rows(found) > rows:
            rows = most_rows(found) + 16
            batch = _new_batch(tables, rows)
        tally = new_tally(patch, slot_virials)
        order, closest = by_neighbour_count(found), np.inf
        for start in range(0, len(order), LANES):
            members = order[start : start + LANES]
            for lane in range(LANES):
                member = members[lane if lane < len(members) else 0]
                batch.centres[lane] = found.centres[member]
                batch.weights[lane] = jobs.weights[first + member] if lane < len(members) else 0.0
            fill_rows(found, members, patch.size * LANES, batch.sites, batch.row_bounds)
            closest = min(closest, _measure_bonds(tables, species, records, batch))
            _find_moments(shape, tables, batch)
            _find_energies(tables, species, batch, forces)
            _find_forces(shape, tables, batch, forces)
            if len(tally):
                _tally_bonds(tables, records, batch, tally)
            for lane in range(len(members)):
                slot = slots[members[lane]]
                sums[slot // LANES, SCALAR, slot % LANES] = batch.energies[lane]
        deposit_forces_atomically(patch, forces, sums)
        deposit_tally_atomically(patch, tally, slot_virials)
        keep_virial(site_virial(patch, forces), virials, job)
        if closest < OVERLAP:
            virials[job, 0] = np.nan


@inner
def _measure_bonds(tables: AceTables, species: int, records: Floats, batch: Batch) -> float:
    """Find each bond's direction and its place in the radial table. Return the shortest r."""
    table, closest = tables.radial, splat(np.inf)
    centre = gather4(records, batch.centres, 0)
    for other in range(len(tables.cutoffs)):
        per_distance, steps = table.steps[species, other, 0], table.steps[species, other, 1]
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            x, y, z, _ = gather4(records, batch.sites, row * LANES)
            bond = difference((x, y, z), centre)
            r = sqrt(dot(bond, bond))
            closest, per_r = minimum(closest, r), 1.0 / r
            for axis in range(3):
                store(batch.directions, row * DIRECTION + axis * LANES, bond[axis] * per_r)
            store(batch.directions, row * DIRECTION + 3 * LANES, per_r)
            store(batch.offsets, row * LANES, r)
            step = truncate(minimum(r * per_distance, steps))
            store(batch.pieces, row * LANES, step + table.steps[species, other, 2])
    bonds = batch.row_bounds[-1] * LANES
    for k in range(bonds):
        batch.pieces[k] = table.piece_of[np.uint32(batch.pieces[k])]
    for at in range(0, bonds, LANES):
        store(batch.offsets, at, load(batch.offsets, at) - gather(table.centres, batch.pieces, at))
    return least(closest)


@inner
def _find_moments(shape: Shape, tables: AceTables, batch: Batch) -> None:
    size = tables.moments * LANES
    for at in range(0, len(tables.cutoffs) * size, LANES):
        store(batch.values, at, 0.0)
    for other in range(len(tables.cutoffs)):
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            look_up_radial(
                shape, tables.radial.values, batch.pieces, batch.offsets, row, batch.radial
            )
            if row % TOGETHER == TOGETHER - 1:
                first = row + 1 - TOGETHER
                add_moments(
                    shape, batch.directions, batch.radial, first, batch.values, other * size
                )


@inner
def _find_energies(tables: AceTables, species: int, batch: Batch, forces: Floats) -> None:
    """Find E_i = f E_embedding + (1 or 1 - f) Σ_j V + E0, and ∂(w_i E_i)/∂a in `adjoints`."""
    embeddings, size = tables.embeddings, tables.moments * LANES
    one = len(tables.cutoffs) * size
    find_densities(tables.polynomial, species, batch.values, one, batch.partials, batch.densities)
    for at in range(0, len(batch.adjoints), LANES):
        store(batch.adjoints, at, 0.0)
    for lane in range(LANES):
        weight, core = batch.weights[lane], 0.0
        for at in range(CORE_CHANNEL * LANES + lane, one, size):
            core += batch.values[at]
        embedding = embed(embeddings, species, batch.densities, lane)
        if embeddings.zbl:
            f = _fade_to_zbl(tables, species, batch, lane, weight * (embedding - core), forces)
            core_share = by_core = 1.0 - f
        else:
            end, width = embeddings.core[species, 0], embeddings.core[species, 1]
            f, slope = smooth_step(core, end, width) if core < end else (0.0, 0.0)
            core_share, by_core = 1.0, 1.0 + slope * embedding
        batch.energies[lane] = f * embedding + core_share * core + embeddings.isolated[species]
        for at in range(lane, len(batch.densities), LANES):
            batch.densities[at] *= weight * f
        for at in range(CORE_CHANNEL * LANES + lane, one, size):
            batch.adjoints[at] = weight * by_core
    find_adjoints(
        tables.polynomial,
        species,
        batch.values,
        one,
        batch.partials,
        batch.densities,
        batch.adjoints,
    )


@inner
def _fade_to_zbl(
    tables: AceTables, species: int, batch: Batch, lane: int, by_f: float, forces: Floats
) -> float:
    """Return f, set by the bond deepest in its inner cutoff, and add the force through f."""
    inner_cutoffs = tables.embeddings.inner
    least_depth, chosen, f, slope = np.inf, 0, 1.0, 0.0
    for other in range(len(tables.cutoffs)):
        radius, width = inner_cutoffs[species, other, 0], inner_cutoffs[species, other, 1]
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            if batch.pieces[row * LANES + lane] == 0:  # beyond this bond's cutoff
                continue
            r = (
                tables.radial.centres[batch.pieces[row * LANES + lane]]
                + batch.offsets[row * LANES + lane]
            )
            if r - radius + width < least_depth:
                least_depth, chosen = r - radius + width, row
                f, slope = smooth_step(radius - r, width, width)
    batch.fading_rows[lane] = chosen if slope != 0.0 else -1
    if slope != 0.0:
        for axis in range(3):
            push = by_f * slope * batch.directions[chosen * DIRECTION + axis * LANES + lane]
            forces[4 * batch.sites[chosen * LANES + lane] + axis] += push
            forces[4 * batch.centres[lane] + axis] -= push
            batch.fading[axis * LANES + lane] = -push
    return f


@inner
def _find_forces(shape: Shape, tables: AceTables, batch: Batch, forces: Floats) -> None:
    """Add each bond's force to the flat (sites, 4) `forces`."""
    own_x = own_y = own_z = splat(0.0)
    for other in range(len(tables.cutoffs) - 1, -1, -1):
        at = other * tables.moments * LANES
        for row in range(batch.row_bounds[other + 1] - 1, batch.row_bounds[other] - 1, -1):
            x, y, z = bond_gradient(shape, batch.directions, batch.radial, row, batch.adjoints, at)
            for axis, part in enumerate((x, y, z)):
                store(batch.directions, row * DIRECTION + axis * LANES, part)
            scatter_add4(forces, batch.sites, row * LANES, (-x, -y, -z, 0.0))
            own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    scatter_add4(forces, batch.centres, 0, (own_x, own_y, own_z, 0.0))


@inner
def _tally_bonds(tables: AceTables, records: Floats, batch: Batch, tally: Floats) -> None:
    """Add the per-atom virials, from the gradients that `_find_forces` has left."""
    gradients = batch.directions
    for lane in range(LANES):
        if tables.embeddings.zbl and batch.fading_rows[lane] >= 0:
            for at in range(lane, 3 * LANES, LANES):
                gradients[batch.fading_rows[lane] * DIRECTION + at] += batch.fading[at]
    tally_rows(tally, records, batch.centres, batch.sites, as_int(batch.row_bounds[-1]), gradients)
