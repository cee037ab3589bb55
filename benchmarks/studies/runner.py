"""Calibrate one material and run its studies. What an earlier call has done is not done again."""

import hashlib
import json
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import ase.io
import numpy as np
from limits import Figure, Result
from materials import Material
from subject import Subject

from apserver.errors import InputError
from apserver.setup.loading import load_system

VERSION = 1  # of results.json


def run(
    material: Material, potential: Path, folder: Path, seed: int, cores: int | None
) -> dict[str, Result]:
    """Return the worst result of each figure."""
    atoms, path = material.build(), folder / "results.json"
    given = potential.read_bytes(), atoms.numbers, atoms.positions.round(6), atoms.cell[:].round(6)
    digest = hashlib.sha256(b"".join(map(bytes, given))).hexdigest()
    job = {"version": VERSION, "input": digest, "kelvin": material.kelvin, "seed": seed}
    kept = json.loads(path.read_text()) if path.exists() else {"job": job, "studies": {}}
    if kept["job"] != job:
        raise InputError(
            f"{folder} has another structure, potential, temperature or seed. Give another -o."
        )
    if not (folder / "apserver.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        ase.io.write(start := folder / "start.extxyz", atoms, columns=["symbols", "positions"])
        options = ["--temperature", material.kelvin, "--seed", seed, "--no-eam", "-o", folder]
        options += ["--precise", potential, *(["--cores", cores] if cores else [])]
        command = [sys.executable, "-m", "apserver", "calibrate", start, *map(str, options)]
        if subprocess.run(command, stdout=sys.stderr).returncode:
            raise InputError(f"{material.name} could not be calibrated, for the reason above.")
        path.write_text(json.dumps(kept))
    with ExitStack() as stack:
        subject = None
        for study in (each for each in material.studies if each.__name__ not in kept["studies"]):
            if subject is None:
                system = stack.enter_context(closing(load_system(folder / "apserver.toml", cores)))
                subject = Subject(system, folder)
            print(f"{material.name}: {study.__name__}", file=sys.stderr, flush=True)
            subject.random = np.random.default_rng(seed)
            try:
                kept["studies"][study.__name__] = list(_worst(list(study(subject))).values())
            except InputError as error:  # as when a model does not hold a defect
                print(f"  it broke off, since {error}", file=sys.stderr)
            path.write_text(json.dumps(kept))
    done = [kept["studies"].get(each.__name__) for each in material.studies]
    results = [Result(*each) for own in done for each in own or ()]
    if broken := done.count(None):
        results.append(Figure.BROKEN.found(broken))
    return _worst(results)


def _worst(results: list[Result]) -> dict[str, Result]:
    ranked = sorted(results, key=lambda each: (each.is_miss, each.excess or 0.0))
    return {each.figure: each for each in ranked}
