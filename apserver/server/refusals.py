"""Keep the requests that had no answer, as extended XYZ that `apserver eval` can replay."""

import hashlib
import logging
import os
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from ase.data import chemical_symbols
from numpy.typing import NDArray

from apserver.runtime.arrays import Flags
from apserver.server.session import Session
from apserver.setup.request import Request

log = logging.getLogger(__name__)

FORMAT = 1
KEPT = 20  # files; older ones are deleted
MOST_BYTES = 32 << 20  # of unwritten requests; the memory guard's slack covers it
ALWAYS_HELD = 5  # requests, however large
ELEMENTS = len(chemical_symbols)
ROWS = 64  # formatted at a time
_PATTERN = "request-" + "[0-9a-f]" * 12 + ".extxyz"


def most_saved(atoms: int) -> int:
    """Return how many positions are worth keeping of a request that should have `atoms`."""
    return max(2 * atoms, 100_000)


class _RefusedRequest(NamedTuple):
    """A copy of a request, since the buffers and the session move on before it is saved."""

    geometry: bytes  # the positions, then the cell
    numbers: NDArray[np.uint8]  # 0 if the atom count is wrong
    periodic: Flags
    simulation: str
    name: str
    place: int  # among the simulation's requests
    reason: str


class Refusals:
    """A thread of its own writes the files, which takes seconds for a large request."""

    def __init__(self, folder: Path) -> None:
        self.count = 0
        self._folder = folder
        self._spare: Path | None = None
        self._changed = threading.Condition()
        self._unsaved: list[_RefusedRequest] = []  # the first is being written

    def save(self, session: Session, asked: Request, reason: str) -> None:
        """Return without waiting for the disk. A request that comes again is saved once."""
        structure = session.system.structure
        positions, cell = asked.positions[: most_saved(len(structure.species))], asked.cell
        numbers = structure.numbers if asked.change is None else asked.change.numbers
        if len(numbers) != len(positions) or not np.all((numbers > 0) & (numbers < ELEMENTS)):
            numbers = np.zeros(len(positions), np.int32)
        request = _RefusedRequest(
            positions.tobytes() + cell.tobytes(),
            numbers.astype(np.uint8),
            structure.periodic,
            session.key,
            session.name,
            session.requests + 1,
            reason,
        )
        with self._changed:
            self.count += 1
            if any(each.geometry == request.geometry for each in self._unsaved):
                return
            self._unsaved.append(request)
            self._make_room()
            if len(self._unsaved) > 1:
                return
        try:  # It is no daemon, so Python waits for it at exit.
            threading.Thread(target=self._write_all, daemon=False).start()
        except RuntimeError:  # no thread is to be had, or Python is already exiting
            self._write_all()

    def wait(self) -> None:
        """Return when everything has been written."""
        with self._changed:
            self._changed.wait_for(lambda: not self._unsaved)

    def _make_room(self) -> None:
        """The oldest that waits gives way, as its file would. To wait would stall the server."""
        unsaved = self._unsaved
        while len(unsaved) > KEPT + 1 or (
            len(unsaved) > ALWAYS_HELD and sum(len(each.geometry) for each in unsaved) > MOST_BYTES
        ):
            log.warning(
                "a refused request of simulation %s is not saved: they come faster than they can "
                "be written",
                unsaved.pop(1).simulation,
            )

    def _write_all(self) -> None:
        more = True
        while more:
            try:
                self._store(self._unsaved[0])
            except OSError as error:
                log.warning("cannot save a refused request: %s", error.strerror)
            except Exception:  # the others must still be written
                log.exception("cannot save a refused request")
            with self._changed:
                del self._unsaved[0]
                more = bool(self._unsaved)
                self._changed.notify_all()

    def _store(self, request: _RefusedRequest) -> None:
        name = f"request-{hashlib.sha256(request.geometry).hexdigest()[:12]}.extxyz"
        try:
            path = _keep(self._folder / name, request)
        except OSError as error:
            log.warning("cannot write to %s: %s", self._folder, error.strerror)
            self._spare = self._spare or Path(tempfile.mkdtemp(prefix="apserver-refused-"))
            path = _keep(self._spare / name, request)
        log.info("a refused request of simulation %s is saved as %s", request.simulation, path)


def _keep(path: Path, request: _RefusedRequest) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        partial = path.with_suffix(f".{os.urandom(4).hex()}.partial")
        try:
            with partial.open("w", encoding="utf-8") as file:
                _write(file, request)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        with suppress(OSError):  # another server may be pruning too
            others = [each for each in path.parent.glob(_PATTERN) if each != path]
            for old in sorted(others, key=os.path.getmtime, reverse=True)[KEPT - 1 :]:
                old.unlink()
    return path


def _write(file: IO[str], request: _RefusedRequest) -> None:
    """Unlike ASE's writer it keeps every digit, which a fault may depend on."""
    positions, cell = np.split(np.frombuffer(request.geometry).reshape(-1, 3), [-3])
    keys = {
        "Lattice": " ".join(map(repr, cell.ravel().tolist())),
        "Properties": "species:S:1:pos:R:3",
        "pbc": " ".join("T" if flag else "F" for flag in request.periodic),
        "version": str(FORMAT),
        "simulation": f"{request.name} [{request.simulation}]",
        "request": str(request.place),
        "reason": request.reason,
    }
    file.write(f"{len(positions)}\n{' '.join(f'{k}={_quoted(v)}' for k, v in keys.items())}\n")
    for start in range(0, len(positions), ROWS):
        part = slice(start, start + ROWS)
        rows = zip(request.numbers[part].tolist(), positions[part].tolist(), strict=True)
        file.write("".join(f"{chemical_symbols[n]} {x!r} {y!r} {z!r}\n" for n, (x, y, z) in rows))
        time.sleep(0)  # or a step would wait 5 ms for the interpreter after each of its kernels


def _quoted(text: str) -> str:
    return '"' + " ".join(text.split()).replace("\\", "\\\\").replace('"', '\\"') + '"'
