"""The potential of a whole structure, in one process."""

from typing import Self

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placement, Placer, in_atom_order
from apserver.method.changes import NEW, Numberings
from apserver.method.mixture import Mixture
from apserver.method.seam.file import SeamFile
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Floats, Ints
from apserver.switching.descriptors.combined import Descriptors
from apserver.switching.descriptors.csp import Csp
from apserver.switching.fixed import FREE
from apserver.switching.settings import Switching


class AdaptivePotential(Mixture):
    """The potential that one reference structure defines. Requests change only its speed."""

    def __init__(
        self,
        engine: Engine,
        structure: Structure,
        settings: Switching,
        fixed: Floats,
        seam: SeamFile | None = None,
    ) -> None:
        super().__init__(engine, structure, settings, seam)
        self.periodicity = Periodicity(structure.cell, structure.periodic, len(structure.positions))
        self.placer = Placer(structure.species, self.team, self.reach)
        placed = self.place(structure.positions, structure.cell)

        def make_csp() -> Csp:
            given = placed, structure.positions, settings.neighbours, self.periodicity, self.team
            return Csp(*given, afresh=settings.nonconservative == "fresh-pairs")

        self.descriptors = Descriptors(settings, structure, make_csp, self.team)
        self._shared = self._share_moments()
        given = structure, self.periodicity, self.placer, self.descriptors.csp, self.team
        self._numberings: Numberings | None = Numberings(*given)  # None in a changed potential
        self._orphans = self._numberings.own.orphans
        self.hold(fixed)

    def changed(self, structure: Structure, origins: Ints) -> Self:
        """Return the potential for atoms that have come, gone or changed since this reference.

        `origins` (atoms,) is each atom's index in the reference, or -1 for a new one. The energy
        depends on them and the species, and not on the positions or cell of `structure`.
        The offset of a new element is 0 until the caller sets it.
        """
        assert self._numberings is not None, "origins count in the reference, so ask its potential"
        numbering = self._numberings.of(structure, np.asarray(origins))
        origins, other = numbering.origins, self._for(structure)
        other._numberings = None
        other.periodicity, other._orphans = numbering.periodicity, numbering.orphans
        other.placer = numbering.placer.with_species(structure.species)
        other.descriptors = self.descriptors.changed(structure, origins, numbering.csp)
        other._shared = other._share_moments()
        other.hold(np.where(origins == NEW, FREE, self.fixed[origins]))
        return other

    def place(self, positions: Floats, cell: Floats) -> Placement:
        self.check_atom_count(len(positions))
        return self.placer.place(positions, self.periodicity.basis(cell))

    def own_descriptor(self) -> Floats:
        """Return d (atoms,) in the structure itself."""
        switch = self.switch(self.structure.positions, self.structure.cell, descriptor=True)
        return in_atom_order(switch.placed, switch.descriptor)

    def own_gaps(self, atoms: Ints) -> Floats:
        """Return E^fast + G - E^precise of some atoms, in the structure itself."""
        return self.gaps(self.structure.positions, self.structure.cell, atoms)

    def own_groups(self, most: int) -> Ints:
        """Return (groups, 8) atoms that are close together in the structure itself, or -1."""
        return self.sample_of_groups(self.structure.positions, self.structure.cell, most)

    def check_atom_count(self, count: int) -> None:
        if count != (known := len(self.structure.positions)):
            raise InputError(
                f"the request has {count} atoms, but the structure has {known}. "
                "Send every atom of `structure`, in its order, or name the right structure."
            )
