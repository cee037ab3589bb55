"""The potential of one rank's atoms. Every rank calls each method, and gets the same totals."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
from ase.data import chemical_symbols

from apserver.formats.structure import Structure
from apserver.geometry.border import ALONE
from apserver.geometry.placement import Placement
from apserver.method.divided.csp import DividedCsp
from apserver.method.divided.reference import Reference
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.method.seam.file import SeamFile
from apserver.parallel.divided.region import Region
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Floats, Ints
from apserver.switching.descriptors.combined import Descriptors


class Lot(NamedTuple):
    """A rank's atoms. All are (atoms,), and the integers have 32 bits."""

    labels: Ints  # the numbers by which the user knows them
    origins: Ints  # index in the reference, or -1 for a new atom
    numbers: Ints  # atomic numbers
    fixed: Floats  # λ, or -1 for one that is free


class Share(Mixture):
    """Its structure has the elements of all ranks, and no positions."""

    border: Region
    latest: tuple[Floats, Floats, Result]  # the positions, cell and result of the latest step

    def __init__(
        self, engine: Engine, reference: Reference, seam: SeamFile | None, lot: Lot
    ) -> None:
        super().__init__(engine, _structure_of(reference, lot), reference.settings, seam)
        self.reference, self.ranks = reference, reference.ranks
        self._settle(lot)
        self.descriptors = Descriptors(self.settings, self.structure, self._make_csp, self.team)
        self._begin(lot)

    def for_atoms(self, lot: Lot) -> Self:
        """Return the share of other atoms. Where only elements differ, nothing is sorted again."""
        other = self._for(_structure_of(self.reference, lot))
        csp = self.descriptors.csp
        vars(other).pop("latest", None)
        if self.border.any(not all(map(np.array_equal, lot[:2], self.lot[:2]))):
            other._settle(lot)
            csp = csp and other._make_csp()
        else:
            other.border = self.border.with_species(other.structure.species)
        other.descriptors = self.descriptors.changed(other.structure, lot.origins, csp)
        other._begin(lot)
        return other

    def place(self, positions: Floats, cell: Floats) -> Placement:
        return self.border.place(positions, self.periodicity.basis(cell))

    def compute(
        self, positions: Floats, cell: Floats, descriptor: bool = False, atom_virials: bool = False
    ) -> Result:
        vars(self).pop("latest", None)
        with np.errstate(all="ignore"):  # ghosts' slots that nothing reads hold anything
            result = super().compute(positions, cell, descriptor, atom_virials)
        self.latest = positions, cell, result
        return result

    def alone(self, fixed: Floats) -> Mixture:
        """Return the models for a part that is cut out, which needs no other rank."""
        other: Mixture = copy(self)
        other.border, other.models, other.fixed = ALONE, self.models.without_pool(), fixed
        return other

    def _settle(self, lot: Lot) -> None:
        (count,) = self.ranks.total(np.array([len(lot.labels)]))
        self.periodicity = self.reference.periodicity.with_atom_count(int(count))
        self.border = Region(self.ranks, self.team, self.structure.species, lot.labels, self.reach)
        self.lot = lot

    def _make_csp(self) -> DividedCsp:
        given = self.reference, self.border, self.lot.origins, self.periodicity
        return DividedCsp(*given, self.team)

    def _begin(self, lot: Lot) -> None:
        csp, self.lot, self._shared = self.descriptors.csp, lot, self._share_moments()
        self._orphans = csp.orphans if isinstance(csp, DividedCsp) else np.zeros(0, np.bool_)
        self.hold(lot.fixed)


def _structure_of(reference: Reference, lot: Lot) -> Structure:
    counts = np.bincount(lot.numbers, minlength=len(chemical_symbols))
    is_present = reference.ranks.greatest(counts.astype(np.float64)) > 0
    return Structure(
        tuple(chemical_symbols[number] for number in np.flatnonzero(is_present)),
        (np.cumsum(is_present, dtype=np.int32) - 1)[lot.numbers],
        np.broadcast_to(np.nan, (len(lot.numbers), 3)),
        reference.cell,
        reference.periodic,
    )
