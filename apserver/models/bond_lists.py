"""For evaluators in Python: take jobs, list their bonds, and add the bonds' forces to the sums."""

from collections.abc import Iterator

import numpy as np

from apserver.geometry.ghosts import point_at, site_records, slot_of
from apserver.geometry.nearby import patch_of_slots
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SUM
from apserver.geometry.tally import voigt_outer
from apserver.models.centres.neighbours import find_neighbours
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, kernel
from apserver.runtime.simd.atomics import atomic_add
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES


def claimed_jobs(tickets: Ints, jobs: Jobs) -> Iterator[tuple[int, Ints, Floats]]:
    """Yield the number, slots and weights of each job that this caller wins."""
    while (job := _next_job(tickets, jobs.total[0])) >= 0:
        part = slice(jobs.bounds[job], jobs.bounds[job + 1])
        yield job, jobs.slots[part], jobs.weights[part]


def add_bond_forces(
    starts: Ints, ends: Ints, bonds: Floats, forces: Floats, sums: Floats, slot_virials: Floats
) -> Floats:
    """Add the forces on the bonds' ends, and their opposites. Return the (6,) virial."""
    add_forces(sums, ends, forces)
    add_forces(sums, starts, -forces)
    virials = voigt_outer(bonds, forces)
    for own, three in zip(slot_virials, np.hsplit(virials, 2), strict=True):
        for slots in (starts, ends) if own.size else ():
            add_forces(own, slots, np.ascontiguousarray(0.5 * three))
    return np.asarray(virials.sum(axis=0))


@kernel
def _next_job(tickets: Ints, count: int) -> int:
    for job in claimed(tickets, count):
        return job
    return -1


@kernel
def list_bonds(
    placed: Placement, centres: Ints, cutoff: float, species_count: int
) -> tuple[Ints, Ints, Floats]:
    """Return each bond's centre (its place among them), neighbour (its slot) and vector."""
    pairs, bonds, count, first = np.empty((0, 2), np.int32), np.empty((0, 3)), as_int(0), as_int(0)
    while first < len(centres):
        end = first + 1  # a group is compact, so its search copies a small patch
        while end < len(centres) and centres[end] // LANES == centres[first] // LANES:
            end += 1
        patch = patch_of_slots(placed, centres[first:end], cutoff)
        records = site_records(patch, placed.species, patch.positions)
        found = find_neighbours(patch, records, centres[first:end], cutoff, species_count, np.inf)
        more = count + found.bounds[-1, -1]
        if more > len(bonds):
            pairs = np.concatenate((pairs, np.empty((more, 2), np.int32)))
            bonds = np.concatenate((bonds, np.empty((more, 3))))
        for owner in range(end - first):
            centre = point_at(patch.positions, found.centres[owner])
            for site in found.sites[found.bounds[owner, 0] : found.bounds[owner, -1]]:
                pairs[count, 0], pairs[count, 1] = first + owner, slot_of(patch, site)
                for axis, value in enumerate(point_at(patch.positions, site)):
                    bonds[count, axis] = value - centre[axis]
                count += 1
        first = end
    return pairs[:count, 0].copy(), pairs[:count, 1].copy(), bonds[:count]


@kernel
def add_forces(sums: Floats, slots: Ints, forces: Floats) -> None:
    for k, slot in enumerate(slots):
        for axis in range(3):
            atomic_add(sums, slot // LANES * SUM + axis * LANES + slot % LANES, forces[k, axis])
