"""The mixed potential of some atoms: the two models, and the switch between them."""

from dataclasses import dataclass, replace

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.border import Domain
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import OVERLAP, Placement
from apserver.method.reference import LocalAtoms, ReferenceStructure
from apserver.method.seam.file import SeamFile
from apserver.method.seam.model import Seams
from apserver.parallel.engine import Engine, Evaluators
from apserver.parallel.mpi.subdomain import new_domain
from apserver.runtime.arrays import Floats
from apserver.runtime.ranks import Ranks
from apserver.runtime.team import Team
from apserver.switching.descriptors.combined import Descriptors
from apserver.switching.descriptors.csp import UNPAIRED, Csp, FreshCsp
from apserver.switching.settings import Switching


@dataclass(frozen=True, eq=False)
class Mixture:
    """All that a step needs beside the positions and the cell, for the atoms of one rank.

    All ranks call each method together. Those that give another mixture share whatever they can
    with this one, so that a swap of elements builds and sorts nothing.
    """

    engine: Engine
    reference: ReferenceStructure
    atoms: LocalAtoms
    domain: Domain
    periodicity: Periodicity
    descriptors: Descriptors
    models: Evaluators
    seams: Seams
    offsets: Floats  # (species,) eV on the fast model
    fixed: Floats  # (atoms,) λ, or FREE
    is_all_fixed: bool = False
    overlap: float = OVERLAP  # Å; closer atoms are refused

    @staticmethod
    def of(
        engine: Engine, reference: ReferenceStructure, atoms: LocalAtoms, seam: SeamFile | None
    ) -> "Mixture":
        """Its offsets are 0."""
        structure, settings, team = atoms.structure, reference.settings, engine.team
        models, seams = engine.evaluators_for(structure.elements), Seams(seam, team)
        periodicity = reference.periodicity.with_atom_count(
            reference.ranks.count(len(atoms.labels))
        )
        csp = _csp_for(reference, atoms, periodicity, team)
        descriptors = Descriptors(settings, structure, csp, team).beside(models.fast)
        reach = max(
            settings.reach, descriptors.reach, engine.fast.reach, engine.precise.reach, seams.cutoff
        )
        domain = new_domain(structure.species, team, reach, atoms.labels, reference.ranks)
        offsets, fixed = np.zeros(len(structure.elements)), reference.fixed_for(atoms)
        return Mixture(
            engine,
            reference,
            atoms,
            domain,
            periodicity,
            descriptors,
            models,
            seams,
            offsets,
            fixed,
        ).with_fixed(fixed)

    @staticmethod
    def free(
        engine: Engine, structure: Structure, settings: Switching, seam: SeamFile | None = None
    ) -> "Mixture":
        """Return that of a structure in one process, as its own reference, with no atom fixed."""
        atoms = LocalAtoms.whole(structure)
        return Mixture.of(engine, ReferenceStructure(atoms, settings, [], engine.team), atoms, seam)

    def with_atoms(self, atoms: LocalAtoms) -> "Mixture":
        """Return it for atoms that have come, gone or changed. A new element's offset is 0.

        The energy depends on their origins and species, and not on the positions in `atoms`.
        """
        structure, ranks, own = atoms.structure, self.ranks, self.atoms
        models = self.engine.evaluators_for(structure.elements)
        periodicity, csp = self.periodicity, self.descriptors.csp
        is_same = np.array_equal(atoms.labels, own.labels) and np.array_equal(
            atoms.origins, own.origins
        )
        if ranks.any(not is_same):
            periodicity = periodicity.with_atom_count(ranks.count(len(atoms.labels)))
            csp, reach = (
                _csp_for(self.reference, atoms, periodicity, self.team),
                self.domain.placer.reach,
            )
            domain = new_domain(structure.species, self.team, reach, atoms.labels, ranks)
        else:
            domain = self.domain.with_species(structure.species)
        known = dict(zip(self.elements, self.offsets, strict=True))
        return replace(
            self,
            atoms=atoms,
            domain=domain,
            periodicity=periodicity,
            descriptors=self.descriptors.changed(structure, atoms.origins, csp).beside(models.fast),
            models=models,
            offsets=np.array([known.get(element, 0.0) for element in structure.elements]),
        ).with_fixed(self.reference.fixed_for(atoms))

    def with_fixed(self, fixed: Floats | float) -> "Mixture":
        """A free atom that a change has left without pairs is held precise."""
        fixed = np.full(len(self.atoms.labels), fixed) if isinstance(fixed, float) else fixed
        csp = self.descriptors.csp
        # Thresholds beyond an unpaired atom's g are how a configuration asks for no precise atom.
        if isinstance(csp, Csp) and csp.orphans.any() and self.settings.d_lo < UNPAIRED:
            fixed = np.where(csp.orphans & (fixed < 0), 0.0, fixed)
        return replace(self, fixed=fixed, is_all_fixed=not self.ranks.any(fixed.min(initial=0) < 0))

    def with_offsets(self, offsets: Floats) -> "Mixture":
        return replace(self, offsets=offsets)

    def in_double(self) -> "Mixture":
        """Return it in double precision."""
        models = self.engine.evaluators_in_double(self.elements)
        return replace(self, models=models, descriptors=self.descriptors.beside(models.fast))

    def place(self, positions: Floats, cell: Floats) -> Placement:
        placed = self.domain.place(positions, self.periodicity.basis(cell))
        return (
            placed if self.overlap == OVERLAP else placed._replace(overlap=np.array([self.overlap]))
        )

    @property
    def structure(self) -> Structure:
        return self.atoms.structure

    @property
    def elements(self) -> tuple[str, ...]:
        return self.atoms.structure.elements

    @property
    def settings(self) -> Switching:
        return self.reference.settings

    @property
    def ranks(self) -> Ranks:
        return self.domain.ranks

    @property
    def team(self) -> Team:
        return self.engine.team


def _csp_for(
    reference: ReferenceStructure, atoms: LocalAtoms, periodicity: Periodicity, team: Team
) -> Csp | FreshCsp | None:
    if reference.settings.nonconservative == "fresh-pairs":
        return FreshCsp(reference.settings.neighbours, periodicity, team)
    if reference.pairs is None:
        return None
    return Csp(reference.pairs, atoms.origins, periodicity, team)
