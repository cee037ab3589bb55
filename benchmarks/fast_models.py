"""The cost of a bulk atom in a default set-up, beside the EAM.  Usage: fast_models.py FOLDER ...

Each folder is a default calibration of an fcc or bcc element. In warm crystal of some 30,000 atoms
and on one core, these are timed in turn: the set-up with its descriptor, in double and in mixed
precision, and the folder's EAM alone, in apserver and in LAMMPS.
"""

import json
import logging
import sys
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from harness import interleaved, lammps_eam, use_one_core, with_structure

import apserver

ROUNDS = 5


def measure(folder: Path) -> None:
    report = json.loads((folder / "calibration.json").read_text())
    constant = report["precise"]["lattice_constant"]
    cube = bulk(report["elements"][0], report["lattice"], a=constant, cubic=True)
    atoms = cube * round((30_000 / len(cube)) ** (1 / 3))
    atoms.rattle(0.01 * constant, seed=0)
    with with_structure(folder / "apserver.toml", atoms) as config:
        scratch, text = config.parent, config.read_text()
        (scratch / "eam.toml").write_text(text.replace("triplets.json", "fast.eam.fs"))
        (scratch / "mixed.toml").write_text('precision = "mixed"\n' + text)
        with (
            apserver.load(config, cores=1) as default,
            apserver.load(scratch / "mixed.toml", cores=1) as mixed,
            apserver.load(scratch / "eam.toml", cores=1, only="fast") as eam,
        ):
            steps = [partial(step, each, atoms) for each in (default, mixed, eam)]
            times = [
                [*interleaved(steps, 1, 9)[0], lammps_eam(atoms, scratch / "fast.eam.fs")]
                for _ in range(ROUNDS)
            ]
    times = 1e6 * np.array(times) / len(atoms)
    print(f"{folder}: µs an atom, and times our EAM and LAMMPS's")
    for name, own in zip(("double", "mixed", "our EAM", "LAMMPS"), times.T, strict=True):
        ratios = np.median(own[:, None] / times[:, 2:], axis=0)
        print(f"  {name:8}{np.median(own):6.2f}{ratios[0]:6.2f}{ratios[1]:6.2f}")


def step(potential: apserver.Potential, atoms: Atoms) -> None:
    potential.compute(atoms.positions, atoms.cell, descriptor=False)
    if potential._system.run.counts.precise_share > 0.001:
        sys.exit("the crystal is not all fast")


if __name__ == "__main__":
    logging.getLogger("apserver").setLevel(logging.ERROR)
    use_one_core()
    for each in sys.argv[1:]:
        measure(Path(each))
