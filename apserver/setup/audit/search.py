"""The part of an audit that works on the atoms of a step."""

from dataclasses import replace

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import Placement
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.setup.audit.comparison import Step
from apserver.setup.audit.invariants import Invariants
from apserver.setup.audit.look import Look, look_at
from apserver.setup.audit.survey import Survey

USUAL = 2000  # atoms that give the usual energies


class Search:
    """`look` and `around` concern the step between `begin` and `end`."""

    def __init__(self) -> None:
        self.spacing = 0.0  # Å, the cube root of an atom's volume
        self._survey: Survey | None = None
        self._elements: tuple[str, ...] = ()  # which the survey is for
        self._random = np.random.default_rng(0)

    def load_kernels(self, adaptive: Mixture) -> None:
        """Compile now, so that neither a request nor the budget pays for that."""
        self._load_for(adaptive, adaptive.structure.positions, adaptive.structure.cell)

    def begin(self, adaptive: Mixture, positions: Floats, cell: Floats, result: Result) -> bool:
        """Search every atom. Say if one is unlike the ordinary, and unlike those looked at."""
        placed = adaptive.place(positions, cell)
        survey = self._survey_for(adaptive, placed)
        self._frame = replace(adaptive.structure, positions=positions, cell=cell)
        self._step = Step(adaptive, placed, result, self.spacing)
        self._candidates = survey.candidates(placed, self._step.switch)
        return self._candidates.is_unfamiliar

    def look(self, doubt: float) -> Look:
        assert self._survey is not None
        self._survey.remember(self._candidates.fingerprint)
        set_usual_energies(self._step.adaptive, self._step.result)
        return look_at(self._step, self._candidates, doubt, self._random)

    def around(self, atom: int, radius: float) -> tuple[Structure, int]:
        """Return at least the atoms within a radius of one, and its index among them."""
        return self._frame, atom

    def end(self) -> None:
        for name in "_frame", "_step", "_candidates":  # they are as large as the system
            vars(self).pop(name, None)

    def _load_for(self, adaptive: Mixture, positions: Floats, cell: Floats) -> None:
        placed = adaptive.place(positions, cell)
        self._survey_for(adaptive, placed).invariants.of(placed, np.arange(len(placed.blocks))[:1])

    def _survey_for(self, adaptive: Mixture, placed: Placement) -> Survey:
        if self._survey is None or self._elements != adaptive.structure.elements:
            self._elements = adaptive.structure.elements
            count = len(self._elements)
            self._survey = Survey(Invariants(placed, count, adaptive.team, adaptive.border), count)
            self.spacing = self._survey.invariants.spacing
        return self._survey


def set_usual_energies(adaptive: Mixture, result: Result) -> None:
    border = adaptive.border
    sample = border.evenly(np.flatnonzero(result.switching), USUAL)
    species = border.joined(adaptive.structure.species[sample])
    energies = border.joined(result.atom_energies[sample])
    for a in np.unique(species):
        adaptive.usual_energies[a] = np.median(energies[species == a])
