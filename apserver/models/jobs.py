"""Cut the atoms that have a weight into small jobs that workers take one by one.

Taking the next job when free shares the atoms out by their real cost. The plan does not depend on
the number of workers, and so neither does any bit of the result.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import point_at
from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.lanes import lanes_below, load
from apserver.runtime.simd.values import LANES

JOB_ATOMS = 64  # about a millisecond: small enough to balance, large enough to share a patch
JOB_WIDTH = 24.0  # Å; a wider job would copy a patch that it mostly does not use


class Jobs(NamedTuple):
    """A list of jobs, each a few nearby centres of one species. It has room for every slot."""

    total: Ints  # (1,) how many jobs there are
    bounds: Ints  # of each job, in the next two
    slots: Ints
    weights: Floats


def room_for_jobs(slots: int) -> Jobs:
    counts = np.zeros(1, np.int64), np.empty(slots + 1, np.int32), np.empty(slots, np.int32)
    return Jobs(*counts, np.empty(slots))


@kernel
def plan_jobs(placed: Placement, weights: Floats, jobs: Jobs) -> int:
    """Fill `jobs` for the slots with a weight, and return the number of those."""
    centres, species = as_int(0), as_int(0)
    while species >= 0:
        centres, species = _list_species(placed, weights, species, jobs, centres)
    count = first = as_int(0)
    flat = placed.positions.ravel()
    while first < centres:
        # The last jobs shrink, so that the workers finish together.
        size = min(JOB_ATOMS, ((centres - first) // (4 * LANES) + 1) * LANES)
        jobs.bounds[count], count = first, count + 1
        first += _count_together(placed, flat, jobs.slots[first : min(first + size, centres)])
    jobs.total[0], jobs.bounds[count] = count, centres
    return centres


@inner
def _list_species(
    placed: Placement, weights: Floats, species: int, jobs: Jobs, count: int
) -> tuple[int, int]:
    """Append the centres of one species. Return the new count, and the next species or -1."""
    following = -1
    for at in range(0, len(weights), LANES):
        if lanes_below(0.0, load(weights, at)):
            for slot in range(at, at + LANES):
                own = placed.species[slot] if weights[slot] > 0.0 else -1
                if own == species:
                    jobs.slots[count], jobs.weights[count] = slot, weights[slot]
                    count += 1
                elif own > species and (following < 0 or own < following):
                    following = own
    return count, following


@inner
def _count_together(placed: Placement, flat: Floats, slots: Ints) -> int:
    """Return how many of the slots, from the first, can share a job."""
    species = placed.species[slots[0]]
    x, y, z = point_at(flat, slots[0])
    for k in range(1, len(slots)):
        if placed.species[np.uint32(slots[k])] != species:
            return k
        # A group is small, so its first atom speaks for it.
        if slots[k] // LANES != slots[k - 1] // LANES:
            other = point_at(flat, slots[k])
            if max(abs(other[0] - x), abs(other[1] - y), abs(other[2] - z)) > JOB_WIDTH:
                return k
    return len(slots)
