"""Refuse atoms so crowded that their searches would take hours and all the memory."""

import math

import numpy as np

from apserver.errors import InputError
from apserver.geometry.cell import Basis
from apserver.geometry.tree import Tree
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.values import LANES

LEAST_GROUP_SIZE = 2.0  # Å, the three sides of a box around eight atoms; diamond needs 5
MOST_NEIGHBOURS = 200_000  # diamond has 92,000 within 50 Å


def check_crowding(
    tree: Tree, anchors: Floats, sizes: Floats, basis: Basis, reach: float, labels: Ints | None
) -> None:
    """Look at the most compact group, at a cost in proportion to the number of groups.

    anchors  (groups, 3)  fractional position of each group's first atom
    sizes    (groups,)    sum of the sides of its box, Å
    """
    counts = np.count_nonzero(tree.atoms.reshape(-1, LANES) >= 0, axis=1)
    group = int(np.argmin(np.where(counts == LANES, sizes, np.inf)))
    atom = tree.atoms[group * LANES] if labels is None else labels[tree.atoms[group * LANES]]
    if counts[group] == LANES and sizes[group] < LEAST_GROUP_SIZE:
        raise InputError(
            f"atom {atom} and seven others all but overlap: the sides of a box around them add up "
            f"to {sizes[group]:.3g} Å, and the least allowed is {LEAST_GROUP_SIZE:g} Å. Give "
            "positions in Å, not in nm or as fractions of the cell."
        )
    if (
        neighbours := _neighbours(anchors - anchors[group], counts, basis, reach)
    ) > MOST_NEIGHBOURS:
        raise InputError(
            f"atom {atom} has about {neighbours:.0f} neighbours within {reach:g} Å, and the limit "
            f"is {MOST_NEIGHBOURS}. Give positions and the cell in Å, or lower switching.r_hi."
        )


def _neighbours(offsets: Floats, counts: Ints, basis: Basis, reach: float) -> float:
    """Count the images in the cell-shaped box around a sphere, and scale to the sphere."""
    per_height = np.linalg.norm(basis.inverse, axis=0)
    half = reach * per_height
    images = np.where(
        basis.periodic > 0,
        np.floor(half - offsets) + np.floor(half + offsets) + 1,
        np.abs(offsets) <= half,
    )
    share = math.pi / 6 * abs(np.linalg.det(basis.inverse)) / per_height.prod()
    return float(share * (images.prod(axis=1) @ counts))
