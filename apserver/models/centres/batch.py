"""A vector of centres of one species: its rows of bonds, their moments, and their forces."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import Patch
from apserver.geometry.sums import SCALAR
from apserver.geometry.tally import tally_rows
from apserver.models.centres.bond_terms import (
    DIRECTION,
    TOGETHER,
    add_moments,
    add_plain_sums,
    bond_gradient,
    look_up_radial,
)
from apserver.models.centres.neighbours import Neighbours, fill_rows
from apserver.models.centres.shape import Shape
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    Vec3,
    Vec4,
    aligned_empty,
    difference,
    dot,
    empty_as,
    lanes_of,
    load,
    splat_as,
    sqrt,
    store,
)
from apserver.runtime.simd.records import gather, gather4, scatter_add4
from apserver.runtime.simd.tracing import in_lanes, traced
from apserver.runtime.simd.values import LANES, Vec


class CentreScratch(NamedTuple):
    """The scratch for a vector of centres. It is flat, with the lane fastest."""

    centres: Ints  # (lanes,) sites
    weights: Floats  # (lanes,)
    energies: Floats  # (lanes,) eV
    row_bounds: Ints  # (kinds of neighbour + 1,)
    sites: Ints  # (rows, lanes)
    directions: Floats  # (rows, 4, lanes) x̂, ŷ, ẑ, 1/r; in the end the first three are ∂(w E)/∂bond
    pieces: Ints  # (rows, lanes) of the radial table
    distances: Floats  # (rows, lanes) r, Å
    offsets: Floats  # (rows, lanes) r less the piece's centre, Å
    radial: Floats  # (rows, columns, 2, lanes) R and dR/dr
    moments: Floats  # (kinds, moments, lanes) a, but for l = 0
    plain_sums: Floats  # (kinds, channels of l = 0, lanes) a_n00, which are far the largest
    by_moments: Floats  # ∂(w E)/∂a


@traced
def moment_count(shape: Shape) -> int:
    return shape.moments


@traced
def plain_count(shape: Shape) -> int:
    return shape.channels[0]


@helper
def new_batch(shape: Shape, radial_table: Floats, kinds: int, rows: int) -> CentreScratch:
    table = in_lanes(shape, radial_table)
    lanes = lanes_of(table)
    return CentreScratch(
        np.empty(lanes, np.int32),
        np.empty(lanes),
        np.empty(lanes),
        np.empty(kinds + 1, np.int32),
        in_lanes(shape, np.empty(rows * lanes, np.int32)),
        empty_as(table, rows * DIRECTION * lanes),
        np.empty(rows * lanes, np.int32),
        in_lanes(shape, aligned_empty(rows * lanes)),
        empty_as(table, rows * lanes),
        empty_as(table, rows * table.shape[1] * lanes * 2 * lanes),
        empty_as(table, kinds * moment_count(shape) * lanes),
        in_lanes(shape, aligned_empty(kinds * plain_count(shape) * lanes)),
        empty_as(table, kinds * moment_count(shape) * lanes),
    )


@inner
def take_centres(
    patch: Patch, found: Neighbours, members: Ints, weights: Floats, batch: CentreScratch
) -> None:
    """Start with these of a job's centres. Spare lanes repeat the first, without a weight."""
    for lane in range(len(batch.centres)):
        member = members[lane if lane < len(members) else 0]
        batch.centres[lane] = found.centres[member]
        batch.weights[lane] = weights[member] if lane < len(members) else 0.0
    fill_rows(found, members, patch.size * LANES, batch.sites, batch.row_bounds)
    lanes = lanes_of(batch.moments)
    for at in range(0, len(batch.moments), lanes):
        store(batch.moments, at, 0.0)
    for at in range(0, len(batch.plain_sums), lanes):
        store(batch.plain_sums, at, 0.0)


@inner
def measure_row(records: Floats, centre: Vec4, batch: CentreScratch, row: int) -> tuple[Vec, Vec]:
    """Keep the direction and the length of a row's bonds. Return r, and the neighbours' species."""
    lanes = lanes_of(records)
    x, y, z, species = gather4(records, batch.sites, row * lanes)
    x, y, z = difference((x, y, z), centre)
    r = sqrt(dot((x, y, z), (x, y, z)))
    per_r = 1.0 / r
    for k, value in enumerate((x * per_r, y * per_r, z * per_r, per_r)):
        store(batch.directions, (row * DIRECTION + k) * lanes, value)
    store(batch.distances, row * lanes, r)
    return r, species


@inner
def find_offsets(centres_of_pieces: Floats, batch: CentreScratch) -> None:
    """Call it when each bond has its piece."""
    centres, lanes = in_lanes(batch.distances, centres_of_pieces), lanes_of(batch.distances)
    for at in range(0, batch.row_bounds[-1] * lanes, lanes):
        store(batch.offsets, at, load(batch.distances, at) - gather(centres, batch.pieces, at))


@inner
def add_rows(shape: Shape, radial_table: Floats, batch: CentreScratch, kind: int) -> None:
    """The far bonds come first: in float32, their small terms would each round a large sum."""
    table, at = in_lanes(shape, radial_table), kind * moment_count(shape) * lanes_of(batch.moments)
    for row in range(batch.row_bounds[kind + 1] - 1, batch.row_bounds[kind] - 1, -1):
        look_up_radial(shape, table, batch.pieces, batch.offsets, row, batch.radial)
        if row % TOGETHER == 0:
            add_plain_sums(shape, batch.radial, row, batch.plain_sums, kind)
            add_moments(shape, batch.directions, batch.radial, row, batch.moments, at)


@inner
def take_moments(shape: Shape, batch: CentreScratch, kind: int, values: Floats) -> None:
    """Put the plain sums and the other moments of one kind together, in float64."""
    lanes, plain, start = lanes_of(values), plain_count(shape), kind * moment_count(shape)
    for k in range(plain):
        store(values, (start + k) * lanes, load(batch.plain_sums, (kind * plain + k) * lanes))
    for k in range(start + plain, start + moment_count(shape)):
        store(values, k * lanes, load(batch.moments, k * lanes))


@inner
def push_rows(shape: Shape, batch: CentreScratch, kind: int, forces: Floats) -> None:
    """Add the forces of one kind's bonds to the flat (sites, 4) `forces`."""
    zero, at = splat_as(batch.distances, 0.0), kind * moment_count(shape) * lanes_of(batch.moments)
    own = zero, zero, zero
    for row in range(batch.row_bounds[kind], batch.row_bounds[kind + 1]):
        gradient = bond_gradient(shape, batch.directions, batch.radial, row, batch.by_moments, at)
        own = push_row(batch, row, gradient, own, forces)
    scatter_add4(forces, batch.centres, 0, (own[0], own[1], own[2], 0.0))


@inner
def push_row(batch: CentreScratch, row: int, gradient: Vec3, own: Vec3, forces: Floats) -> Vec3:
    """Give the neighbours their force, and return the centres' sum. The gradient is kept."""
    (x, y, z), lanes = gradient, lanes_of(batch.moments)
    for axis, part in enumerate(gradient):
        store(batch.directions, (row * DIRECTION + axis) * lanes, part)
    scatter_add4(forces, batch.sites, row * lanes, (-x, -y, -z, 0.0))
    return own[0] + x, own[1] + y, own[2] + z


@inner
def finish_centres(
    batch: CentreScratch, slots: Ints, members: Ints, records: Floats, tally: Floats, sums: Floats
) -> None:
    """Set each E_i, and add the per-atom virials from the gradients that were kept."""
    if len(tally):
        rows = as_int(batch.row_bounds[-1])
        tally_rows(tally, records, batch.centres, batch.sites, rows, batch.directions)
    for lane in range(len(members)):
        slot = slots[members[lane]]
        sums[slot // LANES, SCALAR, slot % LANES] = batch.energies[lane]
