"""Carry what a task has summed on its patch's sites back to the atoms.

All tasks add to one (groups, 4, 8) array: three force components and one scalar for each slot.
The terms are quantised, so the order in which tasks finish changes no bit.
"""

from collections.abc import Sequence

import numpy as np

from apserver.geometry.ghosts import GROUP_OF, Patch
from apserver.geometry.placement import GROUP, Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import inner, kernel
from apserver.runtime.simd.atomics import QUANTUM, atomic_add, lock, quantise, unlock
from apserver.runtime.simd.lanes import (
    Vec3,
    add_to,
    lanes_below,
    load,
    load3,
    magnitude,
    splat,
    store,
    total,
)
from apserver.runtime.simd.records import load_rows4, store_rows4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

SUM = 4 * LANES  # floats in one group's sums
SCALAR = 3
ALL_LANES = 2**LANES - 1
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])  # xx yy zz yz xz xy as a matrix

Vec6 = tuple[Vec, Vec, Vec, Vec, Vec, Vec]


def zero_sums(placed: Placement, team: Team) -> Floats:
    return zeros(team, len(placed.positions), 4, LANES)


def new_locks(placed: Placement) -> Ints:
    return np.zeros(len(placed.positions), np.int32)


@team_kernel
def take_scalars(tickets: Ints, placed: Placement, sums: Floats, scalars: Floats) -> None:
    """Move the scalars out of the sums, into (slots,) that are 0. It writes only where it must."""
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for group in range(first, end):
            own = load(sums, group * SUM + SCALAR * LANES)
            if lanes_below(magnitude(own), QUANTUM) != ALL_LANES:
                store(scalars, group * LANES, own)
                store(sums, group * SUM + SCALAR * LANES, 0.0)


@kernel
def total_virial(per_task: Floats) -> Floats:
    """Sum (tasks, 6) virials, in the order of the tasks, into a (3, 3) matrix."""
    sums, virial = np.zeros(6), np.empty((3, 3))
    for task in range(len(per_task)):
        for component in range(6):
            sums[component] += per_task[task, component]
    for i in range(3):
        for j in range(3):
            virial[i, j] = sums[VOIGT[i, j]]
    return virial


@inner
def zero_virial() -> Vec6:
    zero = splat(0.0)
    return zero, zero, zero, zero, zero, zero


@traced
def add_outer(virial: Vec6, position: Vec3, force: Sequence[Vec]) -> Vec6:
    """Return the virial plus position ⊗ force, in Voigt order."""
    axes = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
    xx, yy, zz, yz, xz, xy = (
        v + position[a] * force[b] for v, (a, b) in zip(virial, axes, strict=True)
    )
    return xx, yy, zz, yz, xz, xy


@inner
def keep_virial(virial: Vec6, per_task: Floats, task: int) -> None:
    for component in range(6):
        per_task[task, component] = total(virial[component])


@inner
def site_virial(patch: Patch, records: Floats) -> Vec6:
    """Return Σ x ⊗ F over sites, eV. Images count where they lie, which makes it periodic."""
    virial = zero_virial()
    for entry in range(patch.size):
        position = load3(patch.positions, entry * GROUP)
        virial = add_outer(virial, position, load_rows4(records, entry * LANES))
    return virial


@inner
def columns_to_records(patch: Patch, received: Floats) -> None:
    """Turn flat (entries, 4, 8) into flat (sites, 4), in place."""
    for entry in range(patch.size):
        x, y, z = load3(received, entry * SUM)
        store_rows4(received, entry * LANES, (x, y, z, load(received, entry * SUM + GROUP)))


@inner
def deposit(patch: Patch, records: Floats, sums: Floats, locks: Ints) -> None:
    """Add flat (sites, 4) records to the sums of their atoms. For the threads of one process."""
    for entry in range(patch.size):
        group = patch.entries[entry, GROUP_OF]
        columns = load_rows4(records, entry * LANES)
        lock(locks, group)
        for column in range(4):
            add_to(sums, group * SUM + column * LANES, quantise(columns[column], QUANTUM))
        unlock(locks, group)


@inner
def deposit_forces_atomically(patch: Patch, records: Floats, sums: Floats) -> None:
    """Like `deposit` for the forces alone: slower, but safe among processes that may be killed."""
    for site in range(patch.size * LANES):
        x, y, z = records[4 * site], records[4 * site + 1], records[4 * site + 2]
        if x != 0.0 or y != 0.0 or z != 0.0:
            offset = patch.entries[site // LANES, GROUP_OF] * SUM + site % LANES
            atomic_add(sums, offset, x)
            atomic_add(sums, offset + LANES, y)
            atomic_add(sums, offset + 2 * LANES, z)
