"""Cut the atoms that need the precise model into small jobs that workers take one by one."""

from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.geometry.frame import Frame
from apserver.jit import kernel
from apserver.simd.values import LANES

JOB_ATOMS = 64  # about a millisecond: small enough to balance, large enough to share a halo
JOB_WIDTH = 24.0  # Å; a wider job would copy a halo that it mostly does not use


class Jobs(NamedTuple):
    """Each job is a few nearby centres of one species."""

    slots: Ints  # (centres,)
    weights: Floats  # (centres,)
    bounds: Ints  # (jobs + 1,) into the other two


def plan_jobs(frame: Frame, weights: Floats) -> Jobs:
    """Plan for the slots whose weight is not zero. The plan does not depend on the workers."""
    slots = np.flatnonzero(weights != 0).astype(np.int32)
    slots = slots[np.argsort(frame.species[slots].astype(np.uint8), kind="stable")]
    bounds = np.empty(len(slots) + 1, np.int32)
    return Jobs(slots, weights[slots], bounds[: _cut(frame, slots, bounds)])


@kernel
def _cut(frame: Frame, slots: Ints, bounds: Ints) -> int:
    count, bounds[0] = 1, 0
    for k in range(1, len(slots)):
        first, slot = slots[bounds[count - 1]], slots[k]
        width = 0.0
        for axis in range(3):
            origin = frame.positions[first // LANES, axis, first % LANES]
            width = max(width, abs(frame.positions[slot // LANES, axis, slot % LANES] - origin))
        is_full = k - bounds[count - 1] == JOB_ATOMS
        if is_full or width > JOB_WIDTH or frame.species[slot] != frame.species[first]:
            bounds[count] = k
            count += 1
    if len(slots) == 0:
        return count
    bounds[count] = len(slots)
    return count + 1
