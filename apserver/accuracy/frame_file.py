"""Save the place where an error was found, in a file that `calibrate --frames` takes."""

import io
import itertools
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from ase import Atoms

from apserver.formats.appending import append_whole
from apserver.formats.structure import Structure
from apserver.geometry.cell import Basis
from apserver.runtime.arrays import Floats, Ints

VERSION = 1
CORE = "audit_core"  # the column of the atoms whose surroundings were not cut
MOST_ATOMS = 3000  # of a frame that is saved whole
LARGEST_FILE = 30 << 20  # bytes
CORE_RADIUS = 3.0  # atomic spacings


def whole(frame: Structure) -> Atoms:
    return Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.periodic)


def offsets_near(
    positions: Floats, basis: Basis, centre: Floats, radius: float
) -> tuple[Ints, Floats]:
    """Return the atoms in the cell-shaped box around a ball, and their fractional offsets."""
    fractional = (positions - centre) @ basis.inverse
    fractional -= np.rint(fractional) * basis.periodic
    spans = radius * np.linalg.norm(basis.inverse, axis=0)
    near = np.flatnonzero((np.abs(fractional) <= spans).all(axis=1))
    return near, fractional[near]


def ball_around(frame: Structure, basis: Basis, atom: int, core: float, radius: float) -> Atoms:
    near, offsets = offsets_near(frame.positions, basis, frame.positions[atom], radius)
    spans = radius * np.linalg.norm(basis.inverse, axis=0)
    cells = [range(-n, n + 1) for n in np.floor((spans + 0.5) * basis.periodic).astype(int)]
    shifts = np.array(list(itertools.product(*cells)))
    points = ((offsets + shifts[:, None]) @ basis.vectors).reshape(-1, 3)
    distances = np.linalg.norm(points, axis=1)
    kept = distances <= radius
    ball = Atoms(np.tile(frame.numbers[near], len(shifts))[kept], points[kept] + radius)
    ball.set_cell([2 * radius] * 3)
    ball.new_array(CORE, distances[kept] <= core)
    return ball


class FrameFile:
    """The file of the audit's frames."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def add(self, atoms: Atoms, facts: Mapping[str, object]) -> Path | None:
        """Return the file, which is a temporary one if need be, or None if nothing takes it."""
        from ase.io.extxyz import write_extxyz  # slow to import, and most runs save no frame

        atoms.info = {"version": VERSION, **facts}
        write_extxyz(text := io.StringIO(), atoms)  # under MPI, ase.io.write waits for every rank
        for is_spare in False, True:
            try:
                if is_spare:
                    self.path = Path(tempfile.mkdtemp(prefix="apserver-"), self.path.name)
                if self.path.exists() and self.path.stat().st_size > LARGEST_FILE:
                    return None
                append_whole(self.path, text.getvalue().encode())
                return self.path
            except OSError:
                continue
        return None
