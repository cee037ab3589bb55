"""A vacancy's jump: the crystal, the vacancy and the saddle, each relaxed by the precise model."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, distances_to
from apserver.method.mixture import Mixture
from apserver.parallel.probe import Answer, Probe
from apserver.workflows.bulk.defects import answer_of, relaxed, without

JUMP_ATOMS = 1800  # the widest precise zone must not meet its own image
STEPS = 30  # of a relaxation by the precise model
FARTHEST_JUMP = 2.5  # nearest distances


class JumpEnergies(NamedTuple):
    """The energies of a jump in one model, eV."""

    vacancy: float  # above as many mean atoms of the crystal
    barrier: float


class Jump:
    """The jump of an atom of the commonest element to the nearest site of its own, if vacant."""

    def __init__(self, sites: Structure, precise: Probe, nearest: float) -> None:
        self.site = site = int(np.argmax(sites.species == np.bincount(sites.species).argmax()))
        self.element, self.nearest = sites.elements[sites.species[site]], nearest
        bonds = Surroundings(sites, FARTHEST_JUMP * nearest).bonds(np.array([site]))
        is_unlike = sites.species[bonds.partners] != sites.species[site]
        bond = np.lexsort((bonds.partners, bonds.lengths.round(4), is_unlike))[0]
        self.length, jumper = float(bonds.lengths[bond]), int(bonds.partners[bond])
        halfway = sites.positions.copy()
        halfway[jumper] -= bonds.vectors[bond] / 2
        # A second atom is held, or the crystal would slide past the first.
        anchor = int(distances_to(sites, sites.positions[site], np.arange(len(halfway))).argmax())
        self.held = [[], [], [atom - (atom > site) for atom in (jumper, anchor)]]
        starts = sites, without(sites, site), without(replace(sites, positions=halfway), site)
        self.frames = [
            relaxed(start, precise, nearest, STEPS, held)
            for start, held in zip(starts, self.held, strict=True)
        ]
        self.share = 1 - 1 / len(sites.species)  # of the crystal's atoms, in the other two
        self._answers = [precise(frame) for frame in self.frames]
        self.precise = self._differences([each.energies.sum() for each in self._answers])

    def energies(self, mixed: Callable[[Structure], Mixture]) -> JumpEnergies:
        """Return those of a mixed potential, which relaxes the frames further."""
        return self._differences([self._least(k, mixed(f)) for k, f in enumerate(self.frames)])

    def _least(self, k: int, mixture: Mixture) -> float:
        """The precise model's leftover forces are taken off, so only the error moves the atoms."""
        start, leftover = self.frames[k], self._answers[k].forces

        def tilted(frame: Structure) -> Answer:
            found = answer_of(mixture, frame)
            work = np.sum(leftover * (frame.positions - start.positions), axis=1)
            return Answer(found.energies + work, found.forces - leftover, found.virial)

        return float(tilted(relaxed(start, tilted, self.nearest, held=self.held[k])).energies.sum())

    def _differences(self, energies: list[float]) -> JumpEnergies:
        perfect, vacancy, saddle = energies
        return JumpEnergies(float(vacancy - self.share * perfect), float(saddle - vacancy))
