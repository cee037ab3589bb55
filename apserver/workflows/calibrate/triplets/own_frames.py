"""The user's own frames, which the fit learns from too."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.accuracy.frame_file import CORE
from apserver.errors import InputError
from apserver.formats.structure import Structure, read_frames
from apserver.geometry.bonds import Surroundings
from apserver.geometry.cell import Periodicity
from apserver.geometry.overlap import check_overlap
from apserver.geometry.placement import Placer
from apserver.runtime.arrays import Flags
from apserver.workflows.calibrate.job import CalibrationJob

MOST_FRAMES = 64  # of a longer file, 32 to 64 are taken at even steps


class OwnFrame(NamedTuple):
    """One of the user's frames."""

    structure: Structure
    usable: Flags  # the atoms whose precise energy does not depend on those that were taken out


def own_frames(job: CalibrationJob) -> list[OwnFrame]:
    """The structure comes first."""
    frames = [OwnFrame(job.structure, np.ones(len(job.structure.species), np.bool_))]
    return frames + (_read(job, job.request.frames) if job.request.frames is not None else [])


def fitted_parts(
    job: CalibrationJob, frames: list[OwnFrame], fitted: tuple[str, ...]
) -> list[OwnFrame]:
    """Return them with the fitted elements alone."""
    found = (_without_solutes(*frame, fitted, job.precise.reach) for frame in frames)
    return [each for each in found if each.usable.any()]


def _read(job: CalibrationJob, path: Path) -> list[OwnFrame]:
    frames: list[OwnFrame] = []
    stride = 1
    for number, atoms in enumerate(read_frames(path, job.request.types)):
        if number % stride:
            continue
        frame = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
        try:
            job.precise.check_covers(frame.elements)
            if job.structure.periodic.any() and atoms.cell.rank == 0:
                raise InputError("it has no cell, but the structure is periodic. Use extended XYZ.")
            basis = Periodicity(frame.cell, frame.periodic, len(atoms)).basis(frame.cell)
            check_overlap(Placer(frame.species, job.team).place(frame.positions, basis))
        except InputError as error:
            raise InputError(f"{path}, frame {number}: {error}") from None
        is_core = atoms.arrays.get(CORE, np.ones(len(atoms))).reshape(len(atoms), -1)[:, 0] != 0
        frames.append(OwnFrame(frame, is_core))
        if len(frames) > MOST_FRAMES:
            frames, stride = frames[::2], 2 * stride
    return frames


def _without_solutes(
    frame: Structure, usable: Flags, fitted: tuple[str, ...], reach: float
) -> OwnFrame:
    renumbered = np.array(
        [fitted.index(e) if e in fitted else -1 for e in frame.elements], np.int32
    )
    species = renumbered[frame.species]
    kept = species >= 0
    if not kept.all():
        usable[Surroundings(frame, reach).bonds(np.flatnonzero(~kept)).partners] = False
    rest = Structure(fitted, species[kept], frame.positions[kept], frame.cell, frame.periodic)
    return OwnFrame(rest, usable[kept])
