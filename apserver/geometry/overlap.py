"""Find atoms that sit on top of each other.

The models turn their result into NaN when they meet such a pair; this search then names it.
"""

import numpy as np

from apserver.errors import InputError
from apserver.geometry.ghosts import gather_patch, node_box, point_at, site_of, slot_of
from apserver.geometry.nearby import neighbours_of
from apserver.geometry.placement import OVERLAP, Placement, groups_of
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, kernel
from apserver.runtime.simd.values import LANES

COINCIDENT, SURELY_APART = 1e-3, 0.03  # Å; no pair may be closer than the first
# eV. Bare nuclei that repel each other more than this have not collided: it would take a recoil
# of about 1 MeV.
HIGHEST_REPULSION, COULOMB = 6e5, 14.4


class CollisionError(InputError):
    """Two atoms are closer than `OVERLAP`, but no closer than a cascade can bring them."""

    @property
    def pair(self) -> str:
        return str(self).partition(", and the least")[0].replace("overlap: they ", "")


def check_duplicates(placed: Placement, numbers: Ints) -> None:
    """Refuse a pair that is closer than any collision. `numbers` (species,) are atomic numbers."""
    limits = COULOMB * np.outer(numbers, numbers) / HIGHEST_REPULSION
    _refuse_closer(placed, np.clip(limits, COINCIDENT, SURELY_APART), InputError)


def check_overlap(placed: Placement) -> None:
    count = int(placed.species.max(initial=0)) + 1
    _refuse_closer(placed, np.full((count, count), placed.overlap[0]), CollisionError)


def _refuse_closer(placed: Placement, limits: Floats, error: type[InputError]) -> None:
    first, second, distance, limit = _find_overlap(placed, limits)
    if first >= 0:
        raise error(
            f"atoms {min(first, second)} and {max(first, second)} overlap: they are "
            f"{distance:.3g} Å apart, and the least allowed is {limit:.2g} Å. Remove a duplicate "
            "(it may be on the opposite face of the cell), or shorten the time step."
        )


@kernel
def _find_overlap(placed: Placement, limits: Floats) -> tuple[int, int, float, float]:
    """Return a pair that is closer than its species' limit (a, b), its distance and that limit."""
    for block in range(len(placed.blocks)):
        patch = gather_patch(placed, node_box(placed, placed.blocks[block]), OVERLAP, as_int(0))
        entries = np.empty(patch.size + LANES, np.int32)
        sites = np.empty((patch.size + 1) * LANES, np.int32)
        first, end = groups_of(placed, block)
        for slot in range(first * LANES, end * LANES):
            site = site_of(patch, slot)
            count = (
                neighbours_of(patch, site, OVERLAP, entries, sites)
                if placed.atoms[slot] >= 0
                else 0
            )
            for other in sites[:count]:
                a, b = point_at(patch.positions, site), point_at(patch.positions, other)
                distance = np.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2)
                partner = slot_of(patch, other)
                limit = limits[placed.species[slot], placed.species[partner]]
                if distance < limit:
                    return placed.atoms[slot], placed.atoms[partner], distance, limit
    return -1, -1, 0.0, 0.0
