"""For evaluators in Python: take jobs, list their bonds, and add the bonds' forces to the sums."""

from collections.abc import Iterator

import numpy as np

from apserver.geometry.ghosts import point_at, site_records, slot_of
from apserver.geometry.nearby import patch_of_slots
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SUM
from apserver.geometry.tally import voigt_outer
from apserver.models.ace.neighbours import find_neighbours
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import kernel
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
    """Return each bond's centre (its place in the job), neighbour (its slot) and vector."""
    patch = patch_of_slots(placed, centres, cutoff)
    found = find_neighbours(
        patch, site_records(patch, placed.species, patch.positions), centres, cutoff, species_count
    )
    count = found.bounds[-1, -1]
    owners, slots, bonds = (
        np.empty(count, np.int32),
        np.empty(count, np.int32),
        np.empty((count, 3)),
    )
    for owner in range(len(centres)):
        centre = point_at(patch.positions, found.centres[owner])
        for k in range(found.bounds[owner, 0], found.bounds[owner, -1]):
            owners[k], slots[k] = owner, slot_of(patch, found.sites[k])
            for axis, value in enumerate(point_at(patch.positions, found.sites[k])):
                bonds[k, axis] = value - centre[axis]
    return owners, slots, bonds


@kernel
def add_forces(sums: Floats, slots: Ints, forces: Floats) -> None:
    for k, slot in enumerate(slots):
        for axis in range(3):
            atomic_add(sums, slot // LANES * SUM + axis * LANES + slot % LANES, forces[k, axis])
