"""A costly model's answers, kept on disk so that an interrupted calibration goes on."""

import hashlib
import io
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from apserver.formats.structure import Structure
from apserver.models.contract import Model
from apserver.parallel.probe import Answer, Probe
from apserver.report.record import replace_whole
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team

FOLDER = ".labels-1"  # the number is the format's version
CALL = 8  # atoms that a call costs beside its own
DECIMALS = 7  # of Å; another number of threads may change the digits beyond them


class Labels(Probe):
    """A probe whose answers are kept on disk."""

    def __init__(
        self,
        model: Model,
        elements: tuple[str, ...],
        team: Team,
        folder: Path,
        show: Callable[[str, float], None],
    ) -> None:
        super().__init__(model, elements, team)
        self._folder, self._show = folder, show
        self._model = repr((model.digest, elements)).encode()
        self._model += b"float32" * (model.rounding > Model.rounding)
        self.expected = 0  # atoms, in the whole calibration
        self._done = self._paid = 0  # atoms so far, and those of them that were not on disk
        self._seconds = 0.0
        folder.mkdir(exist_ok=True)

    def __call__(self, structure: Structure, weights: Floats | float = 1.0) -> Answer:
        count, path = len(structure.species), self._path_of(structure, weights)
        self._done += count + CALL
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            stored = np.load(io.BytesIO(path.read_bytes()))
            return Answer(*(stored[name] for name in Answer._fields))
        start = time.monotonic()
        answer = super().__call__(structure, weights)
        np.savez(data := io.BytesIO(), **answer._asdict())
        replace_whole(path, data.getvalue())
        self._paid, self._seconds = (
            self._paid + count + CALL,
            self._seconds + time.monotonic() - start,
        )
        self._report()
        return answer

    def _path_of(self, structure: Structure, weights: Floats | float) -> Path:
        digest = hashlib.sha256(self._model + structure.species.tobytes())
        for values in structure.positions, structure.cell, structure.periodic, weights:
            digest.update((np.round(np.asarray(values, np.float64), DECIMALS) + 0.0).tobytes())
        return self._folder / f"{digest.hexdigest()[:24]}.npz"

    def _report(self) -> None:
        left = max(self.expected - self._done, 0.02 * self._done)
        minutes, share = left * self._seconds / self._paid / 60, self._done / (self._done + left)
        self._show(
            f"{self._done:,} atoms are labelled, {share:.0%} of the work; about "
            f"{max(round(minutes), 1)} min are left",
            share,
        )
