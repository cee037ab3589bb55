"""The folder that a calibration writes. Nothing appears in it until all has succeeded."""

import fcntl
import filecmp
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.setup.config import FORMAT_VERSION
from apserver.switching.settings import Part, Switching
from apserver_clients.lammps.references import write_reference
from apserver_clients.reference import Reference

CONFIG, STRUCTURE, EAM, SEAM = "apserver.toml", "structure.extxyz", "fast.eam.fs", "seam.json"
TRIPLETS, NOVELTY = "triplets.json", "novelty.json"
SURFACE_SEAM = "surface-seam.json"  # `SEAM` may be taken by the EAM's
REPORT, PLOTS = "calibration.json", "calibration.png"
DRAFT = ".calibrating-"
WRITTEN = CONFIG, STRUCTURE, EAM, SEAM, SURFACE_SEAM, TRIPLETS, NOVELTY, REPORT, PLOTS


@contextmanager
def drafting(folder: Path, structure: Path) -> Iterator[Path]:
    """Yield a folder whose files move into `folder` at the end. No file is ever replaced."""
    is_new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _claimed(folder):
            if taken := _taken(folder, structure):
                raise InputError(
                    f"{taken} exists, and a run may depend on it. Name a new folder with -o."
                )
            with tempfile.TemporaryDirectory(prefix=DRAFT, dir=folder) as draft:
                yield Path(draft)
                _publish(Path(draft), folder, structure)
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror}. Name another folder with -o."
        ) from None
    finally:
        if is_new and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


@contextmanager
def _claimed(folder: Path) -> Iterator[None]:
    """Keep other calibrations out. The lock ends with its process, however that ends."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another calibration is writing to {folder}. Name another folder with -o."
            ) from None
        except OSError:  # a file system without locks; `_publish` still notices
            pass
        yield
    finally:
        os.close(handle)


def _taken(folder: Path, structure: Path) -> Path | None:
    paths = (folder / name for name in WRITTEN)
    return next(
        (p for p in paths if os.path.lexists(p) and p.resolve() != structure.resolve()), None
    )


def _publish(draft: Path, folder: Path, structure: Path) -> None:
    """If a set-up has appeared meanwhile, this one goes to a folder of its own."""
    taken = _taken(folder, structure)
    target = Path(tempfile.mkdtemp(prefix="calibration-", dir=folder)) if taken else folder
    for path in sorted(draft.iterdir(), key=lambda path: path.name == CONFIG):
        if not os.path.lexists(target / path.name):
            path.rename(target / path.name)
    if taken:
        raise InputError(
            f"{taken} has appeared during the calibration, and is kept. This one's files are in "
            f"{target}."
        )


def copy_in(source: Path, draft: Path) -> str:
    """Copy a file into the draft, so that the folder can go to a cluster, and return its name."""
    name = source.name.encode(errors="replace").decode().replace(":", "_")
    while name in WRITTEN or any(
        os.path.lexists(path) and not filecmp.cmp(source, path, shallow=False)
        for path in (draft / name, draft.parent / name)
    ):
        name = f"own-{name}"
    shutil.copyfile(source, draft / name)
    return name


def write_structure(path: Path, structure: Structure) -> None:
    symbols = np.array(structure.elements)[structure.species].tolist()
    write_reference(
        path, Reference(symbols, structure.positions, structure.cell, structure.periodic.tolist())
    )


def config_text(
    fast: dict[str, object], precise: Mapping[str, object], switching: Switching, temperature: float
) -> str:
    parts, has_step = switching.parts, switching.aggregate != "mean"
    first = parts[0]
    is_single = len(parts) == 1 and first.scale == 1
    keys = {
        "descriptor": first.name if is_single else [_part_keys(part) for part in parts],
        "species": first.species if is_single else None,
        "reference": (first.reference or None) if is_single else None,
        "lattice": switching.lattice,
        "lattice_constant": switching.lattice_constant,
        "novelty": switching.novelty,
        "aggregate": switching.aggregate,
        **{
            key: getattr(switching, key) for key in ("g_lo", "g_hi", "d_lo", "d_hi", "r_lo", "r_hi")
        },
    }
    notes = {
        "energy_offset": "eV",
        "g_lo": "from here an atom is a source",
        "g_hi": "and from about here a whole one",
        "d_lo": "fast at or below" + ("" if has_step else "; just above thermal bulk"),
        "d_hi": "precise at or above",
        "r_hi": "Å",
    }

    def lines(table: Mapping[str, Any], notes: Mapping[str, str] = notes) -> list[str]:
        return [
            f"{key} = {_value(value)}" + (f"  # {notes[key]}" if key in notes else "")
            for key, value in table.items()
            if value is not None
        ]

    disorder = []
    if switching.disorder:
        disorder = ["\n[switching.disorder]  # tells a melt from the hot crystal"]
        disorder += lines(msgspec.structs.asdict(switching.disorder), {})
    return "\n".join(
        [
            f"# Calibrated for {temperature:g} K; {REPORT} has the errors. Paths are relative to "
            "this file.",
            f"version = {FORMAT_VERSION}",
            f'structure = "{STRUCTURE}"  # keep it for every restart',
            "\n[fast]",
            *lines(fast),
            "\n[precise]",
            *lines(precise),
            "\n[switching]",
            *lines(keys),
            *disorder,
            "",
        ]
    )


def _part_keys(part: Part) -> dict[str, Any]:
    keys = {key: getattr(part, key) for key in part.__struct_fields__}
    return {key: value for key, value in keys.items() if value}


def _value(value: Any) -> str:
    """TOML reads JSON's numbers and strings, but for DEL."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(own)}" for key, own in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
