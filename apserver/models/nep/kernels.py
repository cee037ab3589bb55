"""Σ_i w_i E_i for NEP, with a centre in each lane.

    bonds → moments a → descriptors q → network → energy, and back: ∂E/∂q → ∂E/∂a → ∂E/∂bond

The radial functions tell the species apart, so all neighbours add to the same moments.
"""

import numpy as np

from apserver.geometry.ghosts import site_records, site_zeros
from apserver.geometry.nearby import patch_of_slots
from apserver.geometry.placement import Placement
from apserver.geometry.sums import deposit_forces_atomically, keep_virial, site_virial
from apserver.geometry.tally import deposit_tally_atomically, new_tally
from apserver.models.centres.batch import (
    CentreScratch,
    add_rows,
    find_offsets,
    finish_centres,
    measure_row,
    new_batch,
    push_row,
    push_rows,
    take_centres,
    take_moments,
)
from apserver.models.centres.bond_terms import (
    TOGETHER,
    add_plain_sums,
    look_up_plain,
    plain_gradient,
)
from apserver.models.centres.neighbours import by_neighbour_count, find_neighbours, most_rows
from apserver.models.centres.shape import Shape
from apserver.models.jobs import Jobs
from apserver.models.nep.perceptron import find_energies, new_signals
from apserver.models.nep.tables import STEPS, NepRadial, NepTables
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.lanes import (
    lanes_of,
    least,
    maximum,
    minimum,
    splat_as,
    store,
    truncate,
)
from apserver.runtime.simd.records import gather4, scatter_add4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import in_lanes

NEAR, FAR, KINDS = range(3)  # the kinds of neighbour: a far one is beyond the angular cutoff


@kernel
def evaluate_jobs(
    tickets: Ints,
    shape: Shape,
    tables: NepTables,
    placed: Placement,
    jobs: Jobs,
    sums: Floats,
    virials: Floats,
    slot_virials: Floats,
) -> None:
    """Add forces and each E_i to `sums`. `virials` (jobs, 6) gets NaN if atoms overlap."""
    table, rows = tables.radial.values, as_int(0)
    batch, work = new_batch(shape, table, as_int(KINDS), rows), new_signals(shape, tables)
    lanes = lanes_of(batch.moments)
    for job in claimed(tickets, jobs.total[0]):
        first, end = jobs.bounds[job], jobs.bounds[job + 1]
        slots = jobs.slots[first:end]
        species = as_int(placed.species[slots[0]])
        cutoff, near = tables.cutoffs[species, 0], tables.cutoffs[species, 1]
        patch = patch_of_slots(placed, slots, cutoff)
        records, forces = site_records(patch, placed.species, patch.positions), site_zeros(patch, 4)
        found = find_neighbours(patch, records, slots, cutoff, as_int(KINDS), near)
        if most_rows(found) > rows:
            rows = most_rows(found) + 16
            batch = new_batch(shape, table, as_int(KINDS), rows)
        records_in_lanes, tally = in_lanes(shape, records), new_tally(patch, slot_virials)
        order, closest = by_neighbour_count(found), np.inf
        for start in range(0, len(order), lanes):
            members = order[start : start + lanes]
            take_centres(patch, found, members, jobs.weights[first:end], batch)
            closest = min(closest, _measure_bonds(tables.radial, species, records_in_lanes, batch))
            _add_far_rows(shape, table, batch)
            add_rows(shape, table, batch, as_int(NEAR))
            take_moments(shape, batch, as_int(NEAR), work.moments)
            find_energies(tables, species, batch, work)
            push_rows(shape, batch, as_int(NEAR), forces)
            _push_far_rows(shape, batch, forces)
            finish_centres(batch, slots, members, records_in_lanes, tally, sums)
        deposit_forces_atomically(patch, forces, sums)
        deposit_tally_atomically(patch, tally, slot_virials)
        keep_virial(site_virial(patch, forces), virials, job)
        if closest < placed.overlap[0]:
            virials[job, 0] = np.nan


@inner
def _measure_bonds(table: NepRadial, species: int, records: Floats, batch: CentreScratch) -> float:
    """Find each bond's direction and its piece of the radial table. Return the shortest r."""
    closest, lanes = splat_as(records, np.inf), lanes_of(records)
    centre, piece_of = gather4(records, batch.centres, 0), table.piece_of[species]
    for row in range(batch.row_bounds[-1]):
        r, other = measure_row(records, centre, batch, row)
        closest, step = minimum(closest, r), minimum(r * table.per_distance, STEPS - 1.0)
        store(batch.pieces, row * lanes, maximum(other, 0.0) * float(STEPS) + truncate(step))
    for k in range(batch.row_bounds[-1] * lanes):
        piece = piece_of[np.uint32(batch.pieces[k])]
        while batch.distances[k] > table.ends[np.uint32(piece)]:
            piece += 1
        batch.pieces[k] = piece
    find_offsets(table.centres, batch)
    return least(closest)


@inner
def _add_far_rows(shape: Shape, radial_table: Floats, batch: CentreScratch) -> None:
    table = in_lanes(shape, radial_table)
    for row in range(batch.row_bounds[FAR + 1] - 1, batch.row_bounds[FAR] - 1, -1):
        look_up_plain(shape, table, batch.pieces, batch.offsets, row, batch.radial)
        if row % TOGETHER == 0:
            add_plain_sums(shape, batch.radial, row, batch.plain_sums, NEAR)


@inner
def _push_far_rows(shape: Shape, batch: CentreScratch, forces: Floats) -> None:
    zero = splat_as(batch.distances, 0.0)
    own = zero, zero, zero
    for row in range(batch.row_bounds[FAR], batch.row_bounds[FAR + 1]):
        gradient = plain_gradient(shape, batch.directions, batch.radial, row, batch.by_moments)
        own = push_row(batch, row, gradient, own, forces)
    scatter_add4(forces, batch.centres, 0, (own[0], own[1], own[2], 0.0))
