"""Find atoms that sit on top of each other.

The models turn their result into NaN when they meet such a pair; this search then names it.
"""

import numpy as np

from apserver.errors import InputError
from apserver.geometry.ghosts import gather_patch, node_box, point_at, site_of, slot_of
from apserver.geometry.nearby import neighbours_of
from apserver.geometry.placement import Placement, groups_of
from apserver.runtime.jit import as_int, kernel
from apserver.runtime.simd.values import LANES

OVERLAP = 0.1  # Å; about the closest approach in a 100 keV cascade


def check_overlap(placed: Placement) -> None:
    first, second, distance = _find_overlap(placed)
    if first >= 0:
        raise InputError(
            f"atoms {min(first, second)} and {max(first, second)} overlap: they are "
            f"{distance:.3g} Å apart, and the least allowed is {OVERLAP} Å. Remove a duplicate "
            "(it may be on the opposite face of the cell), or shorten the time step."
        )


@kernel
def _find_overlap(placed: Placement) -> tuple[int, int, float]:
    for block in range(len(placed.blocks)):
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), OVERLAP, as_int(0))
        entries = np.empty(patch.size + LANES, np.int32)
        sites = np.empty((patch.size + 1) * LANES, np.int32)
        first, end = groups_of(placed, block)
        for slot in range(first * LANES, end * LANES):
            site = site_of(patch, slot)
            if placed.atoms[slot] >= 0 and neighbours_of(patch, site, OVERLAP, entries, sites):
                a, b = point_at(patch.positions, site), point_at(patch.positions, sites[0])
                distance = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
                return placed.atoms[slot], placed.atoms[slot_of(patch, sites[0])], distance
    return -1, -1, 0.0
