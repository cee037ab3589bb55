"""Σ_i w_i E_i for ACE, with a centre in each lane.

    bonds → moments a → densities ρ → energy, and back: ∂E/∂ρ → ∂E/∂a → ∂E/∂bond

Drautz, Phys. Rev. B 99, 014104 (2019); Lysogorskiy et al., npj Comput. Mater. 7, 97 (2021).
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import site_records, site_zeros
from apserver.geometry.nearby import patch_of_slots
from apserver.geometry.placement import Placement
from apserver.geometry.sums import deposit_forces_atomically, keep_virial, site_virial
from apserver.geometry.tally import deposit_tally_atomically, new_tally
from apserver.models.ace.densities import BUNDLE, find_adjoints, find_densities
from apserver.models.ace.embedding import embed, smooth_step
from apserver.models.ace.polynomial import WIDTH
from apserver.models.ace.tables import AceTables
from apserver.models.centres.batch import (
    CentreScratch,
    add_rows,
    find_offsets,
    finish_centres,
    measure_row,
    new_batch,
    push_rows,
    take_centres,
    take_moments,
)
from apserver.models.centres.bond_terms import (
    DIRECTION,
)
from apserver.models.centres.neighbours import (
    by_neighbour_count,
    find_neighbours,
    most_rows,
)
from apserver.models.centres.shape import CORE_CHANNEL, Shape
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.lanes import (
    empty_as,
    lanes_of,
    least,
    load,
    minimum,
    splat_as,
    store,
    truncate,
    zeros_as,
)
from apserver.runtime.simd.records import gather4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import in_lanes


class Sums(NamedTuple):
    """The scratch for the polynomial, in float64."""

    values: Floats  # moments, 1 and products
    adjoints: Floats  # ∂(w E)/∂values
    partials: Floats  # from the densities' forward pass, for the reverse one
    densities: Floats  # (densities, lanes) ρ, and then ∂(w E)/∂ρ
    fading_rows: Ints  # (lanes,) of the bond that fades each centre to ZBL, or -1
    fading: Floats  # (3, lanes) its ∂(w E)/∂bond through that fading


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
        np.empty(lanes, np.int32),
        empty_as(like, 3 * lanes),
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
    kinds, rows = len(tables.cutoffs), as_int(0)
    batch = new_batch(shape, tables.radial.values, kinds, rows)
    lanes, work = lanes_of(batch.moments), _new_sums(shape, tables)
    for job in claimed(tickets, jobs.total[0]):
        first, end = jobs.bounds[job], jobs.bounds[job + 1]
        slots = jobs.slots[first:end]
        species = as_int(placed.species[slots[0]])
        patch = patch_of_slots(placed, slots, tables.cutoffs[species])
        records, forces = site_records(patch, placed.species, patch.positions), site_zeros(patch, 4)
        found = find_neighbours(patch, records, slots, tables.cutoffs[species], kinds, np.inf)
        if most_rows(found) > rows:
            rows = most_rows(found) + 16
            batch = new_batch(shape, tables.radial.values, kinds, rows)
        records_in_lanes = in_lanes(shape, records)
        tally = new_tally(patch, slot_virials)
        order, closest = by_neighbour_count(found), np.inf
        for start in range(0, len(order), lanes):
            members = order[start : start + lanes]
            take_centres(patch, found, members, jobs.weights[first:end], batch)
            closest = min(closest, _measure_bonds(tables, species, records_in_lanes, batch))
            for other in range(kinds):
                add_rows(shape, tables.radial.values, batch, other)
                take_moments(shape, batch, other, work.values)
            _find_energies(tables, species, batch, work, forces)
            for other in range(kinds):
                push_rows(shape, batch, other, forces)
            if len(tally) and tables.embeddings.zbl:
                _add_fading(work, batch)
            finish_centres(batch, slots, members, records_in_lanes, tally, sums)
        deposit_forces_atomically(patch, forces, sums)
        deposit_tally_atomically(patch, tally, slot_virials)
        keep_virial(site_virial(patch, forces), virials, job)
        if closest < placed.overlap[0]:
            virials[job, 0] = np.nan


@inner
def _measure_bonds(tables: AceTables, species: int, records: Floats, batch: CentreScratch) -> float:
    """Find each bond's direction and its place in the radial table. Return the shortest r."""
    table, closest, lanes = tables.radial, splat_as(records, np.inf), lanes_of(records)
    centre = gather4(records, batch.centres, 0)
    for other in range(len(tables.cutoffs)):
        per_distance, steps = table.steps[species, other, 0], table.steps[species, other, 1]
        for row in range(batch.row_bounds[other], batch.row_bounds[other + 1]):
            r, _ = measure_row(records, centre, batch, row)
            closest = minimum(closest, r)
            step = truncate(minimum(r * per_distance, steps))
            store(batch.pieces, row * lanes, step + table.steps[species, other, 2])
    for k in range(batch.row_bounds[-1] * lanes):
        batch.pieces[k] = table.piece_of[np.uint32(batch.pieces[k])]
    find_offsets(table.centres, batch)
    return least(closest)


@inner
def _find_energies(
    tables: AceTables, species: int, batch: CentreScratch, work: Sums, forces: Floats
) -> None:
    """Find E_i = f E_embedding + (1 or 1 - f) Σ_j V + E0, and ∂(w_i E_i)/∂a in `by_moments`."""
    embeddings, lanes = tables.embeddings, lanes_of(work.values)
    size = tables.moments * lanes
    one = len(tables.cutoffs) * size
    find_densities(tables.polynomial, species, work.values, one, work.partials, work.densities)
    for at in range(0, len(work.adjoints), lanes):
        store(work.adjoints, at, 0.0)
    for lane in range(lanes):
        weight, core = batch.weights[lane], 0.0
        for at in range(CORE_CHANNEL * lanes + lane, one, size):
            core += work.values[at]
        embedding = embed(embeddings, species, work.densities, lane)
        if embeddings.zbl:
            f = _fade_to_zbl(
                tables, species, batch, work, lane, weight * (embedding - core), forces
            )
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
    tables: AceTables,
    species: int,
    batch: CentreScratch,
    work: Sums,
    lane: int,
    by_f: float,
    forces: Floats,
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
    work.fading_rows[lane] = chosen if slope != 0.0 else -1
    if slope != 0.0:
        for axis in range(3):
            push = by_f * slope * batch.directions[(chosen * DIRECTION + axis) * lanes + lane]
            forces[4 * batch.sites[chosen * lanes + lane] + axis] += push
            forces[4 * batch.centres[lane] + axis] -= push
            work.fading[axis * lanes + lane] = -push
    return f


@inner
def _add_fading(work: Sums, batch: CentreScratch) -> None:
    """Complete the gradients of the bonds, for the per-atom virials."""
    lanes = lanes_of(batch.moments)
    for lane in range(lanes):
        if work.fading_rows[lane] >= 0:
            for at in range(lane, 3 * lanes, lanes):
                batch.directions[work.fading_rows[lane] * DIRECTION * lanes + at] += work.fading[at]
