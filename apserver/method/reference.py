"""The atoms that a rank has, and the reference structure that they come from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as replace_keys

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.geometry.border import Domain
from apserver.geometry.cell import Basis, Periodicity
from apserver.geometry.crystals import CUBIC, NEAREST, REACH, SAMPLE, bulk_of
from apserver.parallel.mpi.subdomain import new_domain
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.directory import Directory
from apserver.runtime.ranks import ONE_RANK, Ranks
from apserver.runtime.team import Team
from apserver.switching.descriptors.csp import ReferencePairs
from apserver.switching.descriptors.pairs import SEARCH_RADII
from apserver.switching.fixed import NO_ENTRY, entries_by_place, followed_values
from apserver.switching.settings import Fixed, Switching

NEW = -1  # the origin of an atom that is not in the reference


class LocalAtoms(NamedTuple):
    """The atoms of one rank, which in one process are all. The integers have 32 bits."""

    structure: Structure  # its elements are those of all ranks
    labels: Ints  # (atoms,) the numbers by which the user knows them
    origins: Ints  # (atoms,) index in the reference, or NEW

    @staticmethod
    def whole(structure: Structure, origins: Ints | None = None) -> "LocalAtoms":
        labels = np.arange(len(structure.species), dtype=np.int32)
        return LocalAtoms(
            structure, labels, labels if origins is None else origins.astype(np.int32)
        )


class ReferenceStructure:
    """What the energy takes from the structure that a simulation starts from.

    That is the lattice constant, the pairs, and the atoms that are fixed by index or region.
    Each rank gives the atoms of a compact region, and holds a part of the result.
    """

    def __init__(
        self,
        atoms: LocalAtoms,
        settings: Switching,
        entries: list[Fixed],
        team: Team,
        ranks: Ranks = ONE_RANK,
    ) -> None:
        """Entries by species may name elements that have yet to come."""
        structure, _, origins = atoms
        self.ranks, self.entries = ranks, entries
        self.cell, self.periodic = structure.cell, structure.periodic
        self.periodicity = Periodicity(self.cell, self.periodic, ranks.count(len(origins)))
        basis = self.periodicity.basis(self.cell)

        def domain_for(reach: float) -> Domain:
            return new_domain(np.zeros_like(origins), team, reach, origins, ranks)

        if settings.needs_shell and settings.lattice_constant is None:
            constant = _lattice_constant(structure, domain_for(REACH), basis, settings.lattice_name)
            settings = replace_keys(settings, lattice_constant=constant)
        self.settings, self.pairs, self.pairs_summary = settings, None, ("none", 0)
        if any(part.name == "csp" for part in settings.parts):
            domain, positions = domain_for(SEARCH_RADII[-1]), structure.positions
            self.pairs = ReferencePairs(
                domain, origins, positions, self.periodicity, basis, settings.neighbours, team
            )
            self.pairs_summary = self.pairs.summary()
        self._by_place = None
        if any(entry.is_by_place for entry in entries):
            self._by_place = Directory(
                ranks, origins, entries_by_place(entries, structure, origins)
            )

    def fixed_for(self, atoms: LocalAtoms) -> Floats:
        """Return (atoms,) λ, or FREE."""
        by_place = np.full(len(atoms.origins), NO_ENTRY)
        if self._by_place is not None:
            found, is_known = self._by_place.look_up(atoms.origins)
            by_place = np.where(is_known, found, NO_ENTRY)
        return followed_values(self.entries, by_place, atoms.structure.numbers)


def _lattice_constant(structure: Structure, domain: Domain, basis: Basis, lattice: str) -> float:
    """The sample goes by origin, and the result is rounded, so that all machines agree."""
    ranks, placed = domain.ranks, domain.place(structure.positions, basis)
    count, is_atom = ranks.count(len(structure.species)), placed.atoms >= 0
    sample = np.arange(min(SAMPLE, count)) * count // min(SAMPLE, count)
    is_chosen = np.isin(domain.named(placed).atoms, sample) & (domain.own(placed).atoms >= 0)
    bonds: Floats = np.empty((0, NEAREST, 3))
    if is_chosen.any():
        positions = placed.positions.swapaxes(1, 2).reshape(-1, 3)[is_atom]
        part = replace(structure, species=placed.species[is_atom], positions=positions)
        bonds = Surroundings(part, REACH).nearest(np.flatnonzero(is_chosen[is_atom]), NEAREST)
    if (bulk := bulk_of(ranks.joined(bonds), sample, CUBIC[lattice])) is None:
        raise InputError(
            f"no atom sits in perfect {lattice} crystal. Correct switching.lattice, or give "
            "switching.lattice_constant."
        )
    return round(bulk.constant, 3)
