"""The cost of a bulk atom in a default set-up, beside the EAM.  Usage: fast_models.py FOLDER ...

Each folder is a default calibration of an fcc or bcc element. The set-up, with its descriptor, and
the folder's EAM alone are timed in turn on one core, in warm crystal of some 30,000 atoms.
"""

import json
import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk

import apserver

ROUNDS = 15


def measure(folder: Path) -> None:
    report = json.loads((folder / "calibration.json").read_text())
    constant = report["precise"]["lattice_constant"]
    cube = bulk(report["elements"][0], report["lattice"], a=constant, cubic=True)
    atoms = cube * round((30_000 / len(cube)) ** (1 / 3))
    atoms.rattle(0.01 * constant, seed=0)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for path in folder.iterdir():
            if path.name != "structure.extxyz":
                (scratch / path.name).symlink_to(path.resolve())
        ase.io.write(scratch / "structure.extxyz", atoms)
        text = (folder / "apserver.toml").read_text()
        (scratch / "eam.toml").write_text(text.replace("triplets.json", "fast.eam.fs"))
        with (
            apserver.load(scratch / "apserver.toml", cores=1) as default,
            apserver.load(scratch / "eam.toml", cores=1, only="fast") as eam,
        ):
            times = np.empty((ROUNDS, 2))
            for row in times:
                for column, potential in enumerate((default, eam)):
                    start = time.perf_counter()
                    result = potential.compute(atoms.positions, atoms.cell, descriptor=False)
                    row[column] = 1e6 * (time.perf_counter() - start) / len(atoms)
                    if (result.switching < 1).mean() > 0.001:
                        sys.exit(f"{folder}: the crystal is not all fast")
    ours, theirs = np.median(times, axis=0)
    ratio = statistics.median(times[:, 0] / times[:, 1])
    print(f"{folder}: {ours:.2f} µs an atom, EAM {theirs:.2f}; {ratio:.2f} times as much")


if __name__ == "__main__":
    logging.getLogger("apserver").setLevel(logging.ERROR)
    for each in sys.argv[1:]:
        measure(Path(each))
