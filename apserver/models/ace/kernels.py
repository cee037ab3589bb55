"""Σ_i w_i E_i for ACE, with a centre in each lane.

    bonds → moments a → densities ρ → energy, and back: ∂E/∂ρ → ∂E/∂a → ∂E/∂bond

Drautz, Phys. Rev. B 99, 014104 (2019); Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021).
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import site_records, site_zeros
from apserver.geometry.nearby import patch_of_slots
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SCALAR, deposit_forces_atomically, keep_virial, site_virial
from apserver.geometry.tally import deposit_tally_atomically, new_tally, tally_rows
from apserver.models.ace.bond_terms import (
    DIRECTION,
    TOGETHER,
    add_moments,
    add_plain_sums,
    bond_gradient,
    look_up_radial,
)
from apserver.models.ace.densities import BUNDLE, find_adjoints, find_densities
from apserver.models.ace.embedding import embed, smooth_step
from apserver.models.ace.neighbours import by_neighbour_count, fill_rows, find_neighbours, most_rows
from apserver.models.ace.polynomial import WIDTH
from apserver.models.ace.shape import CORE_CHANNEL, Shape
from apserver.models.ace.tables import AceTables
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.lanes import (
    aligned_empty,
    difference,
    dot,
    empty_as,
    lanes_of,
    least,
    load,
    minimum,
    splat_as,
    sqrt,
    store,
    truncate,
    zeros_as,
)
from apserver.runtime.simd.records import gather, gather4, scatter_add4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import in_lanes
from apserver.runtime.simd.values import LANES


class CentreScratch(NamedTuple):
    """The scratch for a vector of centres of one species. It is flat, with the lane fastest."""

    centres: Ints  # (lanes,) sites
    weights: Floats  # (lanes,)
    energies: Floats  # (lanes,) eV
    row_bounds: Ints  # (species + 1,)
    sites: Ints  # (rows, lanes)
    directions: Floats  # (rows, 4, lanes) x̂, ŷ, ẑ, 1/r; in the end the first three are ∂(w E)/∂bond
    pieces: Ints  # (rows, lanes) of the radial table
    distances: Floats  # (rows, lanes) r, Å
    offsets: Floats  # (rows, lanes) r less the piece's centre, Å
    radial: Floats  # (rows, channels, 2, lanes) R and dR/dr
    moments: Floats  # (species, moments, lanes) a, but for l = 0
    plain_sums: Floats  # (species, channels of l = 0, lanes) a_n00, which are far the largest
    by_moments: Floats  # ∂(w E)/∂a
    fading_rows: Ints  # (lanes,) of the bond that fades each centre to ZBL, or -1
    fading: Floats  # (3, lanes) its ∂(w E)/∂bond through that fading


class Sums(NamedTuple):
    """The scratch for the polynomial, in float64."""

    values: Floats  # moments, 1 and products
    adjoints: Floats  # ∂(w E)/∂values
    partials: Floats  # from the densities' forward pass, for the reverse one
    densities: Floats  # (densities, lanes) ρ, and then ∂(w E)/∂ρ


@helper
def _new_sums(shape: Shape, tables: AceTables) -> Sums:
    like, polynomial = in_lanes(shape, tables.cutoffs), tables.polynomial
    lanes = lanes_of(like)
    values = (len(tables.cutoffs) * tables.moments + len(polynomial.products) + WIDTH) * lanes
    partials = len(polynomial.coefficients) * len(polynomial.bundles) * BUNDLE * lanes
    return Sums(
        zeros_as(like, values),  # the last bundle may reach past the moments, with zero weight
        empty_as(like, values),
        empty_as(like, partials),
        empty_as(like, tables.embeddings.terms.shape[1] * lanes),
    )


@helper
def _new_batch(shape: Shape, tables: AceTables, rows: int) -> CentreScratch:
    table = in_lanes(shape, tables.radial.values)
    species, lanes = len(tables.cutoffs), lanes_of(table)
    return CentreScratch(
        np.empty(lanes, np.int32),
        np.empty(lanes),
        np.empty(lanes),
        np.empty(species + 1, np.int32),
        in_lanes(shape, np.empty(rows * lanes, np.int32)),
        empty_as(table, rows * DIRECTION * lanes),
        np.empty(rows * lanes, np.int32),
        in_lanes(shape, aligned_empty(rows * lanes)),
        empty_as(table, rows * lanes),
        empty_as(table, rows * table.shape[1] * lanes * 2 * lanes),
        empty_as(table, species * tables.moments * lanes),
        in_lanes(shape, aligned_empty(species * tables.plain_channels * lanes)),
        empty_as(table, species * tables.moments * lanes),
        np.empty(lanes, np.int32),
        empty_as(table, 3 * lanes),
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
    batch, rows = _new_batch(shape, tables, as_int(0)), 0
    lanes, work = lanes_of(batch.moments), _new_sums(shape, tables)
    for job in claimed(tickets, jobs.total[0]):
        first, end = jobs.bounds[job], jobs.bounds[job + 1]
        slots = jobs.slots[first:end]
        species = as_int(placed.species[slots[0]])
        patch = patch_of_slots(placed, slots, tables.cutoffs[species])
        records, forces = site_records(patch, placed.species, patch.positions), site_zeros(patch, 4)
        found = find_neighbours(patch, records, slots, tables.cutoffs[species], len(tables.cutoffs))
        if most_rows(found) > rows:
            rows = most_rows(found) + 16
            batch = _new_batch(shape, tables, rows)
        records_in_lanes = in_lanes(shape, records)
        tally = new_tally(patch, slot_virials)
        order, closest = by_neighbour_count(found), np.inf
        for start in range(0, len(order), lanes):
            members = order[start : start + lanes]
            for lane in range(lanes):
                member = members[lane if lane < len(members) else 0]
                batch.centres[lane] = found.centres[member]
                batch.weights[lane] = jobs.weights[first + member] if lane < len(members) else 0.0
            fill_rows(found, members, patch.size * LANES, batch.sites, batch.row_bounds)
            closest = min(closest, _measure_bonds(tables, species, records_in_lanes, batch))
            _find_moments(shape, tables, batch)
            _find_energies(tables, species, batch, work, forces)
            _find_forces(shape, tables, batch, forces)
            if len(tally):
                _tally_bonds(tables, records_in_lanes, batch, tally)
            for lane in range(len(members)):
                slot = slots[members[lane]]
                sums[slot // LANES, SCALAR, slot % LANES] = batch.energies[lane]
        deposit_forces_atomically(patch, forces, sums)
        deposit_tally_atomically(patch, tally, slot_virials)
        keep_virial(site_virial(patch, forces), virials, job)
        if closest < placed.overlap[0]:
            virials[job, 0] = np.nan


@inner
def _measure_bonds(tables: AceTables, species: int, records: Floats, batch: CentreScratch) -> float:
    """Find each bond's direction and its place in the radial table. Return the shortest r."""
    table, closest, lanes = tables.radial, splat_as(records, np.inf), lanes_of(records)
    centre, centres = gather4(records, batch.centres, 0), in_lanes(records, table.centres)
    for other in range(len(tables.cutoffs)):
        per_distance, steps = table.steps[species, other, 0], table.steps[species, other, 1]
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            x, y, z, _ = gather4(records, batch.sites, row * lanes)
            x, y, z = difference((x, y, z), centre)
            r = sqrt(dot((x, y, z), (x, y, z)))
            closest, per_r = minimum(closest, r), 1.0 / r
            for k, value in enumerate((x * per_r, y * per_r, z * per_r, per_r)):
                store(batch.directions, (row * DIRECTION + k) * lanes, value)
            store(batch.distances, row * lanes, r)
            step = truncate(minimum(r * per_distance, steps))
            store(batch.pieces, row * lanes, step + table.steps[species, other, 2])
    bonds = batch.row_bounds[-1] * lanes
    for k in range(bonds):
        batch.pieces[k] = table.piece_of[np.uint32(batch.pieces[k])]
    for at in range(0, bonds, lanes):
        store(batch.offsets, at, load(batch.distances, at) - gather(centres, batch.pieces, at))
    return least(closest)


@inner
def _find_moments(shape: Shape, tables: AceTables, batch: CentreScratch) -> None:
    """The far bonds come first: in float32, their small terms would each round a large sum."""
    table, lanes = in_lanes(shape, tables.radial.values), lanes_of(batch.moments)
    size = tables.moments * lanes
    for at in range(0, len(tables.cutoffs) * size, lanes):
        store(batch.moments, at, 0.0)
    for at in range(0, len(batch.plain_sums), lanes):
        store(batch.plain_sums, at, 0.0)
    for other in range(len(tables.cutoffs)):
        for row in range(batch.row_bounds[other + 1] - 1, batch.row_bounds[other] - 1, -1):
            look_up_radial(shape, table, batch.pieces, batch.offsets, row, batch.radial)
            if row % TOGETHER == 0:
                add_plain_sums(shape, batch.radial, row, batch.plain_sums, other)
                add_moments(shape, batch.directions, batch.radial, row, batch.moments, other * size)


@inner
def _take_moments(tables: AceTables, batch: CentreScratch, values: Floats) -> None:
    """Put the plain sums and the other moments together, in float64."""
    lanes, plain = lanes_of(values), tables.plain_channels
    for other in range(len(tables.cutoffs)):
        start = other * tables.moments
        for k in range(plain):
            store(values, (start + k) * lanes, load(batch.plain_sums, (other * plain + k) * lanes))
        for k in range(start + plain, start + tables.moments):
            store(values, k * lanes, load(batch.moments, k * lanes))


@inner
def _find_energies(
    tables: AceTables, species: int, batch: CentreScratch, work: Sums, forces: Floats
) -> None:
    """Find E_i = f E_embedding + (1 or 1 - f) Σ_j V + E0, and ∂(w_i E_i)/∂a in `by_moments`."""
    embeddings, lanes = tables.embeddings, lanes_of(work.values)
    size = tables.moments * lanes
    one = len(tables.cutoffs) * size
    _take_moments(tables, batch, work.values)
    find_densities(tables.polynomial, species, work.values, one, work.partials, work.densities)
    for at in range(0, len(work.adjoints), lanes):
        store(work.adjoints, at, 0.0)
    for lane in range(lanes):
        weight, core = batch.weights[lane], 0.0
        for at in range(CORE_CHANNEL * lanes + lane, one, size):
            core += work.values[at]
        embedding = embed(embeddings, species, work.densities, lane)
        if embeddings.zbl:
            f = _fade_to_zbl(tables, species, batch, lane, weight * (embedding - core), forces)
            core_share = by_core = 1.0 - f
        else:
            end, width = embeddings.core[species, 0], embeddings.core[species, 1]
            f, slope = smooth_step(core, end, width) if core < end else (0.0, 0.0)
            core_share, by_core = 1.0, 1.0 + slope * embedding
        batch.energies[lane] = f * embedding + core_share * core + embeddings.isolated[species]
        for at in range(lane, len(work.densities), lanes):
            work.densities[at] *= weight * f
        for at in range(CORE_CHANNEL * lanes + lane, one, size):
            work.adjoints[at] = weight * by_core
    find_adjoints(
        tables.polynomial,
        species,
        work.values,
        one,
        work.partials,
        work.densities,
        work.adjoints,
    )
    for at in range(0, one, lanes):
        store(batch.by_moments, at, load(work.adjoints, at))


@inner
def _fade_to_zbl(
    tables: AceTables, species: int, batch: CentreScratch, lane: int, by_f: float, forces: Floats
) -> float:
    """Return f, set by the bond deepest in its inner cutoff, and add the force through f."""
    inner_cutoffs, lanes = tables.embeddings.inner, lanes_of(batch.moments)
    least_depth, chosen, f, slope = np.inf, 0, 1.0, 0.0
    for other in range(len(tables.cutoffs)):
        radius, width = inner_cutoffs[species, other, 0], inner_cutoffs[species, other, 1]
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            if batch.pieces[row * lanes + lane] == 0:  # beyond this bond's cutoff
                continue
            r = batch.distances[row * lanes + lane]
            if r - radius + width < least_depth:
                least_depth, chosen = r - radius + width, row
                f, slope = smooth_step(radius - r, width, width)
    batch.fading_rows[lane] = chosen if slope != 0.0 else -1
    if slope != 0.0:
        for axis in range(3):
            push = by_f * slope * batch.directions[(chosen * DIRECTION + axis) * lanes + lane]
            forces[4 * batch.sites[chosen * lanes + lane] + axis] += push
            forces[4 * batch.centres[lane] + axis] -= push
            batch.fading[axis * lanes + lane] = -push
    return f


@inner
def _find_forces(shape: Shape, tables: AceTables, batch: CentreScratch, forces: Floats) -> None:
    """Add each bond's force to the flat (sites, 4) `forces`."""
    lanes = lanes_of(batch.moments)
    own_x = own_y = own_z = splat_as(batch.distances, 0.0)
    for other in range(len(tables.cutoffs) - 1, -1, -1):
        at = other * tables.moments * lanes
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            x, y, z = bond_gradient(
                shape, batch.directions, batch.radial, row, batch.by_moments, at
            )
            for axis, part in enumerate((x, y, z)):
                store(batch.directions, (row * DIRECTION + axis) * lanes, part)
            scatter_add4(forces, batch.sites, row * lanes, (-x, -y, -z, 0.0))
            own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    scatter_add4(forces, batch.centres, 0, (own_x, own_y, own_z, 0.0))


@inner
def _tally_bonds(tables: AceTables, records: Floats, batch: CentreScratch, tally: Floats) -> None:
    """Add the per-atom virials, from the gradients that `_find_forces` has left."""
    gradients, lanes = batch.directions, lanes_of(batch.moments)
    for lane in range(lanes):
        if tables.embeddings.zbl and batch.fading_rows[lane] >= 0:
            for at in range(lane, 3 * lanes, lanes):
                gradients[batch.fading_rows[lane] * DIRECTION * lanes + at] += batch.fading[at]
    tally_rows(tally, records, batch.centres, batch.sites, as_int(batch.row_bounds[-1]), gradients)
