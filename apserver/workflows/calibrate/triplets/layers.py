"""Learn the layers of flat surfaces, for the descriptor "novelty".

In its nearest shells, an atom of a second layer is like one beside a vacancy, and an atom in a
narrow crack is like one at a free surface. So the layers are told by a longer sum.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer, in_atom_order
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.team import Team
from apserver.switching.descriptors.novelty import Novelty
from apserver.switching.descriptors.novelty_file import HAND_OVER, NoveltyFile
from apserver.workflows.calibrate.triplets.novelty import learn_novelty
from apserver.workflows.calibrate.triplets.surface_frames import SurfaceFrames

DEGREES = 5, 4, 4, 2  # the highest l of each radial function; more would widen the rim
FINER = 0.3  # on the least spread of a feature, or a long sum would miss one absent neighbour
CUTOFFS = 2.3, 2.75  # atomic spacings; between them, it is the precise model's reach
RARE = 0.005  # share of a layer's atoms that the crystals may reject


def with_layers(
    crystals: NoveltyFile, surfaces: list[SurfaceFrames], reach: float, team: Team
) -> NoveltyFile:
    """A layer that is like the bulk gets no kind, which would accept strained bulk too."""
    phases = []
    for surface in surfaces:
        sound, layers = surface.to_learn(), surface.cells.layers()
        g = [g_of(crystals, f, team).reshape(-1, len(layers)) for f in sound.thermal + sound.others]
        rejected = np.bincount(layers, (np.vstack(g) > HAND_OVER[0]).mean(axis=0))
        is_new = (rejected > RARE * np.bincount(layers)) & (np.arange(len(rejected)) > 0)
        places = np.where(is_new[layers], layers, -1)
        spread = FINER * sound.displacement
        if is_new.any():
            phases.append(sound._replace(places=partial(_tiled, places), displacement=spread))
    if not phases:  # as in a stack of sheets
        return crystals
    cutoff = np.clip(reach, *np.multiply(CUTOFFS, max(each.spacing for each in surfaces)))
    layers_file = learn_novelty(phases, crystals.basis.inner, float(cutoff), DEGREES)
    return replace(crystals, layers=layers_file)


def g_of(file: NoveltyFile, frame: Structure, team: Team) -> Floats:
    basis = Periodicity(frame.cell, frame.periodic, len(frame.species)).basis(frame.cell)
    placed = Placer(frame.species, team).place(frame.positions, basis)
    found = Novelty(file, frame.elements, team).at(frame.positions, frame.cell, placed)
    return in_atom_order(placed, found.values[0])


def _tiled(places: Ints, frame: Structure) -> Ints:
    return np.resize(places, len(frame.species))
