"""Read atomic structures."""

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from apserver.errors import InputError
from apserver.formats.reader import read_snapshots
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.ranks import ONE_RANK, Ranks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Structure:
    """Atoms in a cell."""

    elements: tuple[str, ...]  # by atomic number
    species: Ints  # (atoms,) index into `elements`
    positions: Floats  # (atoms, 3) Å
    cell: Floats  # (3, 3) rows, Å
    periodic: Flags  # (3,)

    @staticmethod
    def of(
        numbers: Ints, positions: Floats, cell: Floats, periodic: Flags, ranks: Ranks = ONE_RANK
    ) -> "Structure":
        """If it is one rank's part of a structure, it gets the elements of all ranks."""
        # A swap of elements cannot wait for a sort.
        counts = np.bincount(np.asarray(numbers, np.int64), minlength=len(chemical_symbols))
        is_present = ranks.greatest(counts.astype(np.float64)) > 0
        present, species = np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[numbers]
        return Structure(
            tuple(chemical_symbols[number] for number in present),
            species.astype(np.int32),
            np.array(positions, np.float64, order="C"),
            np.array(cell, np.float64, order="C"),
            np.array(periodic, np.bool_),
        )

    @property
    def numbers(self) -> Ints:
        return np.array([atomic_numbers[element] for element in self.elements])[self.species]


def read_structure(path: Path, types: list[str] | None = None) -> Structure:
    """Return the first frame of a file. `types` are the elements of LAMMPS's types 1, 2, ..."""
    with closing(read_snapshots(path, types, wants_details=False)) as snapshots:
        first = next(snapshots)
    if first.periodic is None:
        raise InputError(
            f"{path} gives neither a cell nor its periodicity. Use extended XYZ, with "
            'Lattice="ax ay az bx by bz cx cy cz" on line 2, or pbc="F F F" for a free particle.'
        )
    if first.has_next:
        log.info("%s has several frames; the first is used", path)
    return Structure.of(first.numbers, first.positions, first.cell, first.periodic)


def read_frames(path: Path, types: list[str] | None = None) -> Iterator[Any]:
    """Yield the frames of a file as `ase.Atoms`."""
    with closing(read_snapshots(path, types, wants_details=True)) as snapshots:
        for snapshot in snapshots:
            yield snapshot.as_atoms()
