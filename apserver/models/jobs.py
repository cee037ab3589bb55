"""Cut the atoms that have a weight into small jobs that workers take one by one.

Taking the next job when free shares the atoms out by their real cost. The plan does not depend on
the number of workers, and so neither does any bit of the result.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.lanes import lanes_below, load
from apserver.runtime.simd.values import LANES

JOB_ATOMS = 64  # about a millisecond: small enough to balance, large enough to share a patch
JOB_WIDTH = 24.0  # Å; a wider job would copy a patch that it mostly does not use


class Jobs(NamedTuple):
    """Each job is a few nearby centres of one species. The arrays have room for every slot."""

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
    count = first = 0
    for k in range(centres):
        # The last jobs shrink, so that the workers finish together.
        size = min(JOB_ATOMS, ((centres - first) // (4 * LANES) + 1) * LANES)
        if k == 0 or k - first == size or _are_apart(placed, jobs.slots[first], jobs.slots[k]):
            jobs.bounds[count] = first = k
            count += 1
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
def _are_apart(placed: Placement, one: int, other: int) -> bool:
    apart = placed.species[one] != placed.species[other]
    for axis in range(3):
        origin = placed.positions[one // LANES, axis, one % LANES]
        apart |= abs(placed.positions[other // LANES, axis, other % LANES] - origin) > JOB_WIDTH
    return bool(apart)
