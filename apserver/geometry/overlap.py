"""Find atoms that sit on top of each other.

The models turn their result into NaN when they meet such a pair; this search then names it.
"""

import numpy as np

from apserver.errors import InputError
from apserver.geometry.frame import Frame, groups_of
from apserver.geometry.halo import gather_halo, neighbours_of, node_box, point_at, site_of, slot_of
from apserver.jit import as_int, kernel
from apserver.simd.values import LANES

OVERLAP = 0.1  # Å; about the closest approach in a 100 keV cascade


def check_overlap(frame: Frame) -> None:
    first, second, distance = _find_overlap(frame)
    if first >= 0:
        raise InputError(
            f"atoms {min(first, second)} and {max(first, second)} overlap: they are "
            f"{distance:.3g} Å apart, and the least allowed is {OVERLAP} Å. Remove a duplicate "
            "(it may be on the opposite face of the cell), or shorten the time step."
        )


@kernel
def _find_overlap(frame: Frame) -> tuple[int, int, float]:
    for block in range(len(frame.blocks)):
        halo = gather_halo(frame, node_box(frame, frame.blocks[block]), OVERLAP, as_int(0))
        entries = np.empty(halo.size + LANES, np.int32)
        sites = np.empty((halo.size + 1) * LANES, np.int32)
        first, end = groups_of(frame, block)
        for slot in range(first * LANES, end * LANES):
            site = site_of(halo, slot)
            if frame.atoms[slot] >= 0 and neighbours_of(halo, site, OVERLAP, entries, sites):
                a, b = point_at(halo.positions, site), point_at(halo.positions, sites[0])
                distance = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
                return frame.atoms[slot], frame.atoms[slot_of(halo, sites[0])], distance
    return -1, -1, 0.0
