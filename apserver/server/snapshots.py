"""Extended-XYZ snapshots with λ, for OVITO."""

import logging
from pathlib import Path

from ase import Atoms

from apserver.errors import InputError
from apserver.formats.appending import append_whole
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.server.session import Session
from apserver.workflows.evaluate import frame_text

log = logging.getLogger(__name__)


class Snapshots:
    """The folder of `--snapshots`."""

    def __init__(self, folder: Path, every: int) -> None:
        self._folder, self._every = folder, every
        self._failing = False
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make {folder}: {error.strerror}. Choose another for --snapshots."
            ) from None

    def is_due(self, session: Session) -> bool:
        return session.requests % self._every == 0

    def write(self, session: Session, positions: Floats, cell: Floats, result: Result) -> None:
        """Append a frame. The server makes the file's name; a failure never stops the forces."""
        structure, path = session.system.current, self._folder / f"{session.key}.extxyz"
        atoms = Atoms(structure.numbers, positions, cell=cell, pbc=structure.periodic)
        atoms.info["request"] = session.requests
        try:
            append_whole(path, frame_text(atoms, result).encode())
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot write the snapshot %s: %s; forces go on", path, error.strerror)
            self._failing = True
