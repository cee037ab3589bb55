"""Frames of a flat surface that is to be fast, and of the defects that it may have."""

from collections.abc import Callable
from functools import partial

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.deformations import strained
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Ints
from apserver.workflows.bulk.defects import relaxed
from apserver.workflows.bulk.surfaces import Surface
from apserver.workflows.calibrate.triplets.frames import ATOMS, LARGEST_STRAIN, Frames

DEFECT_ATOMS = 900  # of a slab in which a precise zone does not meet its own image
STEPS = 60  # of a relaxation; a surface is soft


class SurfaceFrames(Frames):
    """A source of frames of one surface."""

    cells: Surface
    frames_a_run = 10  # few of a slab's atoms are in any one layer

    def __init__(
        self, surface: Surface, host: Frames, precise: Probe, random: np.random.Generator
    ) -> None:
        self.host = host
        self._relaxed = partial(relaxed, model=precise, nearest=host.nearest, steps=STEPS)
        surface.slab = self._relaxed(surface.cut)
        spacing = host.spacing * (1 + host.swelling)
        super().__init__(surface, spacing, precise, host.temperature, random, host.budget, None)
        self.displacement, self.nearest = host.displacement, host.nearest
        # It may reconstruct, which the least slab cannot.
        self._quenched = self._relaxed(self._warm(self.swelling * np.eye(3), 0.5))
        self.defects = self.relaxed_defects(DEFECT_ATOMS)

    def relaxed_defects(self, atoms: float) -> dict[str, Structure]:
        """As `Surface.defects`, with any reconstruction and at the user's volume."""
        unit = strained(self._quenched, np.eye(3) * (1 / (1 + self.swelling) - 1))
        starts, swelling = self.cells.defects(atoms, unit), self.swelling * np.eye(3)
        return {name: self._relaxed(strained(start, swelling)) for name, start in starts.items()}

    def loaded(self) -> list[Structure]:
        cut = self.cells.repeated(self.cells.cut, len(self.sites.species))
        return [*super().loaded(), self._quenched, strained(cut, self.swelling * np.eye(3))]

    def makers(self) -> list[tuple[str, Callable[[], Structure], int]]:
        return [
            ("strained slab", partial(self.stretched, LARGEST_STRAIN / 2), 18),
            ("strained slab", self.pushed, 18),
            ("strained slab", self.slipped, 12),
            ("strained slab", partial(self.resting, LARGEST_STRAIN / 2), 60),
        ]

    def warm(self) -> list[tuple[str, Structure]]:
        return [("slab", frame) for _, frame in super().warm()[len(self.thermal) // 2 :]]

    def elastic(self) -> list[Structure]:
        return []

    def perfect(self) -> list[Structure]:
        return []

    def layered(self) -> list[Structure]:
        return [strained(self.cells.slab, self.swelling * np.eye(3)), self._quenched]

    def arrangements(self) -> list[Structure]:
        return [
            strained(self.cells.block(ATOMS, self._random), self.swelling * np.eye(3)),
            self._quenched,
        ]

    def slipped(self) -> Structure:
        """With its faces so close that they may pull at each other, as in a crack."""
        frame = self._warm(self.swelling * np.eye(3), self._random.choice([0, 0, 0.5]))
        return self.cells.closed(frame, self._random.uniform(0.5, 2.2) * self.spacing)

    def point_defects(self) -> tuple[list[Structure], list[Structure]]:
        return [frame for name, frame in self.defects.items() if name != "flat"], []

    def easy_slips(self) -> list[list[Structure]]:
        return []

    def melt(self) -> list[Structure]:
        return []

    def _to_push(self, frame: Structure) -> Ints:
        depths = np.resize(self.cells.depths(), len(frame.species))
        return self._random.choice(np.flatnonzero(depths < self.spacing), 3, replace=False)

    def _expansion(self) -> float:
        return self.host.expansion
