"""The descriptor "novelty": how far an atom's surroundings are from the bulk that was fitted."""

from functools import partial

import numpy as np

from apserver.geometry.placement import Placement
from apserver.geometry.sums import new_locks, total_virial
from apserver.models.triplets.moments import ABSENT, channels_of, first_moment
from apserver.runtime.arrays import Floats
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.novelty_file import NoveltyFile
from apserver.switching.descriptors.novelty_kernels import Features, find_novelty

_NO_FORCES = np.empty((0, 4, LANES)), np.empty((0, 6)), np.empty(0, np.int32)


class Novelty:
    is_signed = False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(self, file: NoveltyFile, elements: tuple[str, ...], team: Team) -> None:
        self.source, self._team = file.text, team
        species = np.array([elements.index(e) if e in elements else ABSENT for e in file.elements])
        degree, channels = channels_of(file.basis, species.tolist())
        moments = [(first_moment(channels, 0, l), (2 * l + 1) * LANES) for l in file.degrees]
        known = species != ABSENT
        features = Features(
            np.array(moments, np.int64),
            first_moment(channels, 1, 0),
            np.ascontiguousarray(file.mixing[known]),
            file.softness,
            file.means[known],
            np.ascontiguousarray(file.whitening[known]),
            species[known],
        )
        self._given = degree, channels, features

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        values, tasks = np.empty((1, len(placed.atoms))), len(placed.blocks)
        self._team.run(find_novelty, tasks, *self._given, placed, values[0], False, _NO_FORCES)
        return Field(values, partial(self._add_forces, placed))

    def _add_forces(self, placed: Placement, by_g: Floats, forces: Forces, tasks: int) -> Floats:
        out = forces.by_slot, np.zeros((len(placed.blocks), 6)), new_locks(placed)
        self._team.run(find_novelty, tasks, *self._given, placed, by_g[0], True, out)
        return total_virial(out[1])
