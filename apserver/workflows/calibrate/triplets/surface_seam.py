"""The seam term of a set-up whose surfaces are fast.

A precise model may move tenths of an eV between the layers under a surface, from further away than
the triplets see. G does that for them. Its h counts the neighbours that an atom lacks, beyond the
one that a vacancy takes, so it is 0 in the bulk. Only c is fitted, along with the triplets.
"""

from collections.abc import Sequence

import numpy as np

from apserver.geometry.bonds import find_bonds
from apserver.method.seam.file import CHANNELS, SeamFile
from apserver.models.splines import Knots
from apserver.workflows.calibrate.triplets.frames import Frames

START, CUTOFF, KNOT_STEP = 0.7, 2.4, 0.1  # nearest distances
SHELL = 1.75  # nearest distances; the widest gap within them ends the first channel's count
# Nearest distances, over which the second channel's count ends, so that a second layer has an h.
FADING = 1.5, 2.2
# By channel: the absent neighbours from which it has an h, and the y of each further one.
LACKING, SCALES = np.array([[1.3], [2.5]]), np.array([[1.0], [0.4]])


def blank_seam(crystals: Sequence[Frames]) -> SeamFile:
    """Return it with c = 0. The first of the crystals says which neighbours count."""
    first = crystals[0]
    elements, nearest = first.sites.elements, first.nearest
    knots = Knots(START * nearest, CUTOFF * nearest, round((CUTOFF - START) / KNOT_STEP))
    shells = np.append(np.unique(find_bonds(first.sites, SHELL * nearest).lengths), SHELL * nearest)
    gap = np.diff(shells).argmax()
    edge = shells[gap : gap + 2].mean()
    middles = knots.start + knots.step * (np.arange(knots.intervals) - 1)  # of the splines
    near = np.clip(0.5 + (edge - middles) / knots.step, 0, 1)
    far = np.clip((FADING[1] - middles / nearest) / (FADING[1] - FADING[0]), 0, 1)
    counted, usual = np.array([near, far]), np.full((CHANNELS, len(elements)), np.inf)
    for each in crystals:
        bonds = find_bonds(each.sites, knots.cutoff)
        for own, of_bonds in zip(usual, knots.evaluate(counted, bonds.lengths), strict=True):
            np.minimum.at(own, each.sites.species, np.bincount(bonds.centres, of_bonds))
    levels = SCALES * (np.where(np.isfinite(usual), usual, 0.0) - LACKING)
    sources = np.tile(-(SCALES * counted)[:, None, None], (1, len(elements), len(elements), 1))
    return SeamFile(elements, knots, levels, sources, 0 * sources, {}, is_rectified=True)
