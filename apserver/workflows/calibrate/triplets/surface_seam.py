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
SHELL = 1.75  # nearest distances; the widest gap within them ends the neighbours that are counted
LACKING = 1.3, 3.0  # neighbours, from which each channel has an h


def blank_seam(crystals: Sequence[Frames]) -> SeamFile:
    """Return it with c = 0. The first of the crystals says which neighbours count."""
    first = crystals[0]
    elements, nearest = first.sites.elements, first.nearest
    knots = Knots(START * nearest, CUTOFF * nearest, round((CUTOFF - START) / KNOT_STEP))
    lengths = np.unique(find_bonds(first.sites, SHELL * nearest).lengths)
    gap = np.diff(np.append(lengths, SHELL * nearest)).argmax()
    edge = np.append(lengths, SHELL * nearest)[gap : gap + 2].mean()
    middles = knots.start + knots.step * (np.arange(knots.intervals) - 1)  # of the splines
    counted = np.clip(0.5 + (edge - middles) / knots.step, 0, 1)
    usual = np.full(len(elements), np.inf)
    for each in crystals:
        bonds = find_bonds(each.sites, knots.cutoff)
        counts = np.bincount(bonds.centres, knots.evaluate(counted, bonds.lengths))
        np.minimum.at(usual, each.sites.species, counts)
    levels = np.where(np.isfinite(usual), usual, 0.0) - np.array(LACKING)[:, None]
    sources = np.tile(-counted, (CHANNELS, len(elements), len(elements), 1))
    return SeamFile(elements, knots, levels, sources, 0 * sources, {}, is_rectified=True)
