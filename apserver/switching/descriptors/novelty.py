"""The descriptor "novelty": how far an atom's surroundings are from the bulk that was fitted."""

from functools import partial

import numpy as np

from apserver.geometry.placement import Placement
from apserver.geometry.sums import total_virial
from apserver.geometry.tally import NO_SLOT_VIRIALS, Totals
from apserver.models.triplets.moments import ABSENT, Channels, channels_of, first_moment
from apserver.runtime.arrays import Floats
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.novelty_file import NoveltyFile
from apserver.switching.descriptors.novelty_kernels import Features, find_novelty

_NO_FORCES = (
    np.empty((0, 4, LANES)),
    np.empty((0, 6)),
    np.empty(0, np.int32),
    NO_SLOT_VIRIALS,
)


class Novelty:
    """The descriptor "novelty", for one set of elements."""

    is_signed = False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(self, file: NoveltyFile, elements: tuple[str, ...], team: Team) -> None:
        self.file, self.source, self._team = file, file.text, team
        self.reach = file.basis.cutoff
        self.species_of = [elements.index(e) if e in elements else ABSENT for e in file.elements]
        self._degree, self._channels = channels_of(file.basis, self.species_of)
        self._features = features_of(file, self.species_of, self._channels)

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        values, tasks = np.empty((1, len(placed.atoms))), len(placed.blocks)
        self._run(tasks, placed, values[0], False, _NO_FORCES)
        return self.field_of(placed, values)

    def field_of(self, placed: Placement, values: Floats) -> Field:
        return Field(values, partial(self._add_forces, placed))

    def _add_forces(self, placed: Placement, by_g: Floats, forces: Forces, tasks: int) -> Floats:
        out = forces.totals(placed)
        self._run(tasks, placed, by_g[0], True, out)
        return total_virial(out[1])

    def _run(
        self, tasks: int, placed: Placement, values: Floats, is_back: bool, out: Totals
    ) -> None:
        degree, channels, features = self._degree, self._channels, self._features
        self._team.run(
            find_novelty, tasks, degree, channels, features, placed, values, is_back, out
        )


def features_of(file: NoveltyFile, species_of: list[int], channels: Channels) -> Features:
    species = np.array(species_of)
    moments = [(first_moment(channels, 0, l), (2 * l + 1) * LANES) for l in file.degrees]
    known = species != ABSENT
    of_kinds = np.array([file.elements.index(element) for element in file.kinds])
    order = np.argsort(of_kinds, kind="stable")
    ends = [np.searchsorted(of_kinds[order], np.flatnonzero(known) + k) for k in (0, 1)]
    return Features(
        np.array(moments, np.int64),
        channels.width,
        np.ascontiguousarray(file.mixing[known]),
        file.softness,
        np.column_stack(ends).astype(np.int64),
        file.means[order],
        np.ascontiguousarray(file.whitening[order]),
        species[known],
    )
