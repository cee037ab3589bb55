"""Structures of which each rank holds a part."""

from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Basis, Periodicity
from apserver.method.reference import LocalAtoms
from apserver.parallel.scatter import Partition
from apserver.runtime.arrays import Array, Flags, Floats, Ints
from apserver.runtime.directory import Directory, places_by_rank, sent
from apserver.runtime.ranks import Ranks

UNSEEN = 0  # the atomic number of an atom that the models do not see
ATOM = np.dtype(
    [("id", np.int64), ("origin", np.int32), ("number", np.int32), ("position", np.float64, 3)]
)
SAMPLE = 64  # atoms for each rank, that place the cuts between regions


class Box(NamedTuple):
    """A LAMMPS box."""

    cell: Floats
    corner: Floats
    periodic: Flags

    @property
    def basis(self) -> Basis:
        """Open directions have unit vectors, since their extent means nothing."""
        vectors = np.where(self.periodic[:, None], self.cell, np.eye(3))
        if abs(np.linalg.det(vectors)) < 1e-9:  # no box of LAMMPS is so, but a file's cell may be
            return Periodicity(self.cell, self.periodic, 1).basis(self.cell)
        return Basis(vectors, np.linalg.inv(vectors), self.periodic.astype(np.float64))

    def distances(self, spans: Floats) -> Floats:
        basis = self.basis
        images = np.rint(spans @ basis.inverse) * basis.periodic
        return np.asarray(np.linalg.norm(spans - images @ basis.vectors, axis=-1))


class Frame(NamedTuple):
    """A box, and this rank's atoms in it."""

    box: Box
    atoms: Array  # of ATOM

    @staticmethod
    def of(box: Box, ids: Ints, origins: Ints | int, numbers: Ints, positions: Floats) -> "Frame":
        atoms = np.empty(len(ids), ATOM)
        atoms["id"], atoms["origin"], atoms["number"], atoms["position"] = (
            ids,
            origins,
            numbers,
            positions,
        )
        return Frame(box, atoms)

    def seen(self) -> "Frame":
        return Frame(self.box, self.atoms[self.atoms["number"] != UNSEEN])

    def with_column(self, name: str, values: Ints) -> "Frame":
        atoms = self.atoms.copy()
        atoms[name] = values
        return Frame(self.box, atoms)

    def local_atoms(self, ranks: Ranks) -> LocalAtoms:
        """An atom's label is one less than its ID."""
        atoms, (cell, _, periodic) = self.atoms, self.box
        structure = Structure.of(atoms["number"], atoms["position"], cell, periodic, ranks)
        return LocalAtoms(structure, (atoms["id"] - 1).astype(np.int32), atoms["origin"].copy())


def spread_out(ranks: Ranks, structure: Structure | None) -> Frame:
    """The first rank gives a structure. Each atom's origin is its index, and its ID one more."""
    own = None if structure is None else Box(structure.cell, np.zeros(3), structure.periodic)
    box, atoms = ranks.broadcast(own), np.empty(0, ATOM)
    if structure is not None:
        origins = np.arange(len(structure.species))
        atoms = Frame.of(box, origins + 1, origins, structure.numbers, structure.positions).atoms
    return compact(ranks, Frame(box, atoms))


def compact(ranks: Ranks, frame: Frame) -> Frame:
    """Move the atoms so that each rank has a region."""
    owners = partition_of(ranks, frame.atoms["position"], frame.box).ranks_of(
        frame.atoms["position"]
    )
    return Frame(frame.box, sent(ranks, frame.atoms, places_by_rank(owners)))


def partition_of(ranks: Ranks, positions: Floats, box: Box) -> Partition:
    share = SAMPLE * ranks.size / max(ranks.count(len(positions)), 1)
    sample = positions[np.random.default_rng(ranks.rank).random(len(positions)) < share]
    return Partition(ranks.joined(sample), box.basis, np.ones(ranks.size))


def places_of(ranks: Ranks, ids: Ints) -> Ints:
    """Return the place of each ID among those of all ranks, in ascending order."""
    directory = Directory(ranks, ids, ids)
    directory.columns = [directory.places()]
    return directory.look_up(ids)[0]
