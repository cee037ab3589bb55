"""Evaluate the frames of a file, and write them with their results."""

import io
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.extxyz import write_extxyz

from apserver.errors import InputError
from apserver.formats.structure import read_frames
from apserver.method.reference import NEW
from apserver.method.result import Result
from apserver.runtime.progress import Progress
from apserver.setup.request import Change, Request
from apserver.setup.system import System
from apserver_clients.ase import mismatch, properties_of

log = logging.getLogger(__name__)


def evaluate_file(
    system: System, frames: Path | None, output: Path, stresses: bool = False
) -> None:
    """`output` is replaced only once every frame has succeeded."""
    system.run.audit, setup = None, system.setup  # the frames are no run
    source, engine = frames or setup.inputs.structure_path, setup.engine
    inputs = (
        source,
        setup.inputs.structure_path,
        setup.inputs.path,
        *engine.fast.paths,
        *engine.precise.paths,
    )
    if output.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"the output {output} is also an input. Choose another name for -o.")
    count = 0
    with _replacing(output) as file, Progress() as progress:
        given = islice(read_frames(source, setup.config.types), None if frames else 1)
        for atoms in progress.counted(given, "evaluating frame"):
            try:
                result = _evaluate(system, atoms, stresses)
            except InputError as error:
                raise InputError(f"{source}, frame {count}: {error}") from None
            file.write(frame_text(atoms, result))
            count += 1
    log.info("wrote %d frame%s to %s", count, "" if count == 1 else "s", output)


def frame_text(atoms: Any, result: Result) -> str:
    """Return a frame of extended XYZ with its results."""
    atoms, text = with_results(atoms, result), io.StringIO()
    # An atom's share of the stress falls with the volume, and ASE's eight decimals would lose it.
    if (stresses := atoms.calc.results.pop("stresses", None)) is not None:
        atoms.arrays["stresses"] = np.char.mod("% .8e", stresses)
    write_extxyz(text, atoms)
    return text.getvalue().replace(":stresses:S:6", ":stresses:R:6", 1)


def with_results(atoms: Any, result: Result) -> Any:
    """Attach a result to `ase.Atoms`. As in ASE, `stresses` are in eV/Å³ and sum to the stress."""
    for stale in ("energy", "free_energy", "stress", "virial"):
        atoms.info.pop(stale, None)
    atoms.arrays["lambda"], atoms.arrays["descriptor"] = result.switching, result.descriptor
    atoms.arrays.pop("stresses", None)
    atoms.calc = SinglePointCalculator(atoms, **properties_of(result, atoms))
    return atoms


def _evaluate(system: System, atoms: Any, stresses: bool) -> Result:
    change = None
    if problem := mismatch(atoms, system.structure.numbers):
        if system.needs_reference:
            raise InputError(f"{problem}. Give every atom of the structure, in its order.")
        change = Change(atoms.numbers, np.full(len(atoms), NEW))
    if system.structure.periodic.any() and atoms.cell.rank == 0:
        raise InputError("it has no cell, but the structure is periodic. Use extended XYZ.")
    if stresses and atoms.cell.rank < 3:
        raise InputError(
            "its cell has no volume, which --stresses needs. Give three cell vectors, also along "
            "open directions."
        )
    atoms.pbc = system.structure.periodic
    atoms.set_constraint()  # or ASE would write zero for the forces on held atoms
    positions, cell = np.ascontiguousarray(atoms.positions), np.ascontiguousarray(atoms.cell[:])
    return system.compute(Request(positions, cell, True, stresses, change))


@contextmanager
def _replacing(path: Path) -> Iterator[IO[str]]:
    is_special = path.exists() and not path.is_file()  # a pipe or /dev/stdout is written directly
    target = path if is_special else path.resolve()
    partial = target if is_special else target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            yield file
        if not is_special:
            partial.replace(target)
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}. Choose another place for -o."
        ) from None
    finally:
        if not is_special and partial.exists():
            partial.unlink()
