"""The descriptor "novelty": how far an atom's surroundings are from the bulk that was fitted."""

from functools import partial
from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import Placement
from apserver.geometry.sums import total_virial
from apserver.geometry.tally import NO_SLOT_VIRIALS
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.moments import ABSENT, Channels, channels_of
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.novelty_file import HAND_OVER, NoveltyFile
from apserver.switching.descriptors.novelty_kernels import AT_ONCE, UNKNOWN, Features, find_novelty

IN_LAYER = 1.5  # g, up to which heat can take an atom of a flat surface
_NO_FORCES = (
    np.empty((0, 4, LANES)),
    np.empty((0, 6)),
    np.empty(0, np.int32),
    NO_SLOT_VIRIALS,
)


class Kinds(NamedTuple):
    """The learnt surroundings that each atom is most like, by slot."""

    numbers: Ints  # from 0 for each element
    is_defect: Flags  # whether that is a flat surface, or is beside a common vacancy


class Novelty:
    """The descriptor "novelty", for one set of elements."""

    is_signed = False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(self, file: NoveltyFile, elements: tuple[str, ...], team: Team) -> None:
        self.file, self.source, self._team = file, file.text, team
        self._layers = Novelty(file.layers, elements, team) if file.layers else None
        self.reach: float = max(file.basis.cutoff, self._layers.reach if self._layers else 0.0)
        self.species_of = [elements.index(e) if e in elements else ABSENT for e in file.elements]
        self._layout = Layout.of(file.basis, len(file.elements))
        self._channels = channels_of(file.basis, self.species_of)
        self._features = features_of(file, self.species_of, self._channels)

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        values, tasks = np.ones((1, len(placed.atoms))), len(placed.blocks)
        self._team.run(find_novelty, tasks, *self._tables(), placed, values[0], False, _NO_FORCES)
        return self.field_of(placed, values)

    def field_of(self, placed: Placement, values: Floats) -> Field:
        """`values` (1, slots) has the g of the crystals, and gets the whole."""
        if self._layers is None:
            return Field(values, partial(self._add_forces, placed))
        layers, slots = self._layers, np.flatnonzero(values[0] > HAND_OVER[0])
        of_layers = layers.among(placed, slots)
        values[0, slots], *slopes = _handed_over(values[0, slots], of_layers)

        def add_forces(by_g: Floats, forces: Forces, tasks: int) -> Floats:
            by_crystals, by_layers = by_g.copy(), np.zeros_like(by_g)
            by_crystals[0, slots], by_layers[0, slots] = by_g[0, slots] * np.array(slopes)
            virial = self._add_forces(placed, by_crystals, forces, tasks)
            return virial + layers._add_forces(placed, by_layers, forces, tasks)

        return Field(values, add_forces)

    def kinds_at(self, placed: Placement) -> Kinds:
        kinds, is_defect = np.zeros(len(placed.atoms), np.int64), np.zeros(len(placed.atoms), bool)
        most, slots = max(map(self.file.kinds.count, self.file.kinds)), np.arange(len(kinds))
        if most > 1:
            kinds[:] = self.among(placed, slots, finds_kinds=True) % UNKNOWN
        for j in self.file.defects:
            element = self.file.kinds[j]
            is_own = placed.species == self.species_of[self.file.elements.index(element)]
            is_defect |= is_own & (kinds == self.file.kinds[:j].count(element))
        if self._layers is not None:
            g = self.among(placed, slots)
            slots = slots[g > HAND_OVER[0]]
            slots = slots[self._layers.among(placed, slots) < np.minimum(g[slots], IN_LAYER)]
            kinds[slots] = most + self._layers.among(placed, slots, finds_kinds=True)
            is_defect[slots] = True
        return Kinds(kinds, is_defect)

    def among(self, placed: Placement, slots: Ints, finds_kinds: bool = False) -> Floats:
        """Return the g of some atoms, or their nearest kinds, without any layers."""
        values = np.zeros(len(placed.atoms))
        values[slots] = 1.0
        tasks, tables = min(len(slots), len(placed.blocks)), self._tables(finds_kinds)
        self._team.run(find_novelty, tasks, *tables, placed, values, False, _NO_FORCES)
        return values[slots]

    def _add_forces(self, placed: Placement, by_g: Floats, forces: Forces, tasks: int) -> Floats:
        out = forces.totals(placed)
        self._team.run(find_novelty, tasks, *self._tables(), placed, by_g[0], True, out)
        return total_virial(out[1])

    def _tables(self, finds_kinds: bool = False) -> tuple[Layout, Channels, Features]:
        return self._layout, self._channels, self._features._replace(finds_kinds=finds_kinds)


def _handed_over(g: Floats, of_layers: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the whole g, and its slopes by both."""
    low, high = HAND_OVER
    t = np.minimum((g - low) / (high - low), 1.0)
    share, slope = t**3 * (10 - 15 * t + 6 * t**2), 30 * (t * (1 - t)) ** 2 / (high - low)
    least = np.minimum(g, of_layers)
    least /= ((least / g) ** 16 + (least / of_layers) ** 16) ** (1 / 16)
    by_g = 1 - share + share * (least / g) ** 17 + slope * (least - g)
    return g + share * (least - g), by_g, share * (least / of_layers) ** 17


def features_of(file: NoveltyFile, species_of: list[int], channels: Channels) -> Features:
    species, by_degree = np.array(species_of), np.argsort(file.degrees, kind="stable")
    known = (species != ABSENT) & np.isin(file.elements, file.kinds)
    of_kinds = np.array([file.elements.index(element) for element in file.kinds])
    order = np.argsort(of_kinds, kind="stable")
    ends = [np.searchsorted(of_kinds[order], np.flatnonzero(known) + k) for k in (0, 1)]
    triangles = np.linalg.qr(file.whitening[order][..., by_degree]).R  # |R x| is |W x|
    padding = (0, 0), (0, 0), (0, -len(by_degree) % AT_ONCE)
    table = partial(np.ascontiguousarray, dtype=channels.like.dtype)
    return Features(
        np.searchsorted(sorted(file.degrees), np.arange(file.basis.degree + 2)),
        table(file.mixing[known][:, by_degree]),
        file.softness,
        np.column_stack(ends).astype(np.int64),
        table(file.means[order][:, by_degree]),
        table(np.pad(triangles.swapaxes(1, 2), padding)),
        species[known],
    )
