"""Put a screw dislocation into a block of a calibrated fcc, bcc or diamond element, and run it.

The new folder gets a configuration whose structure is the last frame, for `apserver bench`. The
block's free sides are held still and fast, and the audit rightly warns that their energy is off.
"""

import argparse
import json
import resource
import shutil
import time
from contextlib import closing
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk, make_supercell
from ase.constraints import FixAtoms
from ase.md.verlet import VelocityVerlet

from apserver.ase import InProcessCalculator, Respa

# A rectangular cell in lattice vectors. Its third vector is the Burgers vector.
CELLS = {"fcc": [[1, 1, -1], [0, 0, 1], [1, -1, 0]], "bcc": [[1, -1, 0], [1, 1, -2], [1, 1, 1]]}
CELLS["diamond"] = CELLS["fcc"]
RIM = 16.0  # Å; the free sides are held still and fast, as far as their halo reaches


def block_of(element, lattice, constant, count, periods):
    """Return the perfect block, and how far the dislocation moves each atom along z."""
    cell = make_supercell(bulk(element, lattice, a=constant), CELLS[lattice])
    cell.set_cell(cell.cell.lengths(), scale_atoms=True)
    width, height, burgers = cell.cell.lengths()
    side = np.sqrt(count / periods / len(cell) * width * height)
    atoms = cell * (round(side / width), round(side / height), periods)
    atoms.pbc = False, False, True
    x, y, _ = (atoms.positions - atoms.cell.lengths() / 2 - 0.2 * constant).T
    return atoms, burgers / (2 * np.pi) * np.arctan2(y, x)


def warm_up(atoms, config, kelvin, steps):
    """A crystal that starts on its sites first swings too far, so let the fast model do that."""
    random = np.random.default_rng(0)
    spread = np.sqrt(2 * units.kB * kelvin * atoms.get_masses()[:, None])  # half goes to the bonds
    atoms.set_momenta(random.normal(0, spread, (len(atoms), 3)))
    with closing(InProcessCalculator(config, only="fast")) as atoms.calc:
        VelocityVerlet(atoms, 5 * units.fs).run(steps)


def hold_rim(atoms, config):
    inside = np.ones(len(atoms), bool)
    with config.open("a") as file:
        for axis, name in enumerate("xy"):
            far = atoms.cell[axis, axis] - RIM
            inside &= (atoms.positions[:, axis] > RIM) & (atoms.positions[:, axis] < far)
            for span in f"-inf, {RIM}", f"{far}, inf":
                file.write(
                    f"\n[[switching.fixed]]\nregion = {{ {name} = [{span}] }}\nvalue = 1.0\n"
                )
    atoms.set_constraint(FixAtoms(mask=~inside))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", type=Path, help="the folder that calibrate wrote")
    parser.add_argument("folder", type=Path, help="a new one")
    parser.add_argument("--atoms", type=int, default=100_000)
    parser.add_argument("--periods", type=int, default=1, help="along the line")
    parser.add_argument("--steps", type=int, default=20, help="of 3 fs")
    parser.add_argument("--respa", action="store_true", help="with the calibration's outer step")
    parser.add_argument("--warm-up", type=int, default=50, help="steps of 5 fs")
    parser.add_argument(
        "--split",
        action="store_true",
        help="warm up with the screw in place, so that it splits; for fcc, whose core is mere slip",
    )
    options = parser.parse_args()

    report = json.loads((options.calibration / "calibration.json").read_text())
    crystal = report["elements"][0], report["lattice"], report["precise"]["lattice_constant"]
    atoms, twist = block_of(*crystal, options.atoms, options.periods)
    shutil.copytree(options.calibration, options.folder, ignore=shutil.ignore_patterns(".*"))
    structure, config = options.folder / "structure.extxyz", options.folder / "apserver.toml"
    atoms.positions[:, 2] += twist if options.split else 0.0
    ase.io.write(structure, atoms, columns=["symbols", "positions"])
    hold_rim(atoms, config)
    warm_up(atoms, config, report["temperature"], options.warm_up)
    atoms.positions[:, 2] += 0.0 if options.split else twist
    ase.io.write(structure, atoms, columns=["symbols", "positions"], write_results=False)

    with closing(InProcessCalculator(config)) as atoms.calc:
        dynamics, inner_steps = VelocityVerlet(atoms, 3 * units.fs), 1
        if options.respa:
            inner_steps = report["time_steps"]["inner_steps"]
            dynamics = Respa(atoms, inner_steps * 3 * units.fs, inner_steps)
        start, seconds = time.perf_counter(), []
        for outer, _ in enumerate(dynamics.irun(options.steps // inner_steps)):
            step = outer * inner_steps
            needed = np.count_nonzero(atoms.calc.results["lambda"] < 1)
            seconds.append(time.perf_counter() - start)
            print(
                f"step {step}: {atoms.get_total_energy():.3f} eV; {needed} of {len(atoms)} atoms "
                f"need the precise model; {seconds[-1]:.1f} s",
                flush=True,
            )
            start = time.perf_counter()
    ase.io.write(structure, atoms, columns=["symbols", "positions"], write_results=False)
    each = np.mean(seconds[1:] or seconds) / inner_steps
    print(f"a step of 3 fs took {each:.2f} s on average, without the first")
    processes = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    own, worker = (resource.getrusage(who).ru_maxrss / 1e6 for who in processes)
    print(f"peak memory: {own:.1f} GB here, and {worker:.1f} GB in the largest worker")


if __name__ == "__main__":
    main()
