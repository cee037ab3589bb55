"""Keep the requests that had no answer, as extended XYZ that `apserver eval` can replay."""

import hashlib
import logging
import os
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from ase.data import chemical_symbols

from apserver.runtime.arrays import Floats
from apserver.server.session import Session

log = logging.getLogger(__name__)

FORMAT = 1
KEPT = 20  # files; older ones are deleted
_PATTERN = "request-" + "[0-9a-f]" * 12 + ".extxyz"


def most_saved(atoms: int) -> int:
    """Return how many positions are worth keeping of a request that should have `atoms`."""
    return max(2 * atoms, 100_000)


class Refusals:
    def __init__(self, folder: Path) -> None:
        self.count = 0
        self._folder = folder
        self._spare: Path | None = None
        self._lock = threading.Lock()

    def save(self, session: Session, positions: Floats, cell: Floats, reason: str) -> None:
        """A request that comes again is saved once. A failure here never stops the server."""
        positions = positions[: most_saved(len(session.adaptive.structure.species))]
        digest = hashlib.sha256(positions.tobytes() + cell.tobytes()).hexdigest()[:12]
        name = f"request-{digest}.extxyz"
        with self._lock:
            self.count += 1
            try:
                try:
                    path = _keep(self._folder / name, session, positions, cell, reason)
                except OSError as error:
                    log.warning("cannot write to %s: %s", self._folder, error.strerror)
                    self._spare = self._spare or Path(tempfile.mkdtemp(prefix="apserver-refused-"))
                    path = _keep(self._spare / name, session, positions, cell, reason)
            except OSError as error:
                log.warning("cannot save a refused request: %s", error.strerror)
            else:
                log.info("a refused request of simulation %s is saved as %s", session.key, path)


def _keep(path: Path, session: Session, positions: Floats, cell: Floats, reason: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        partial = path.with_suffix(f".{os.urandom(4).hex()}.partial")
        try:
            with partial.open("w", encoding="utf-8") as file:
                _write(file, session, positions, cell, reason)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        with suppress(OSError):  # another server may be pruning too
            others = [each for each in path.parent.glob(_PATTERN) if each != path]
            for old in sorted(others, key=os.path.getmtime, reverse=True)[KEPT - 1 :]:
                old.unlink()
    return path


def _write(file: IO[str], session: Session, positions: Floats, cell: Floats, reason: str) -> None:
    """Unlike ASE's writer it keeps every digit, which a fault may depend on."""
    structure = session.adaptive.structure
    fits = len(positions) == len(structure.numbers)
    numbers = structure.numbers if fits else np.zeros(len(positions), int)
    keys = {
        "Lattice": " ".join(map(repr, cell.ravel().tolist())),
        "Properties": "species:S:1:pos:R:3",
        "pbc": " ".join("T" if flag else "F" for flag in structure.periodic),
        "version": str(FORMAT),
        "simulation": f"{session.name} [{session.key}]",
        "request": str(session.requests + 1),
        "reason": reason,
    }
    file.write(f"{len(positions)}\n{' '.join(f'{k}={_quoted(v)}' for k, v in keys.items())}\n")
    for number, position in zip(numbers, positions, strict=True):
        file.write("{} {!r} {!r} {!r}\n".format(chemical_symbols[number], *position.tolist()))


def _quoted(text: str) -> str:
    return '"' + " ".join(text.split()).replace("\\", "\\\\").replace('"', '\\"') + '"'
