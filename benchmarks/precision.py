"""Mixed precision beside double, in forces and in NVE.  Usage: precision.py CONFIG [PICOSECONDS]

Both runs start from the same velocities at 300 K, with steps of 1 fs. The drift is the slope of a
straight line through the total energy.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms, units
from harness import structure_of

import apserver


def drift(potential: apserver.Potential, atoms: Atoms, steps: int) -> float:
    """Return eV an atom per ps."""
    x, masses = atoms.get_positions(), atoms.get_masses()[:, None]
    v = np.random.default_rng(0).normal(0, np.sqrt(units.kB * 300 / masses), x.shape)
    result, totals = potential.compute(x, atoms.cell, descriptor=False), []
    for _ in range(steps):
        v += 0.5 * units.fs * result.forces / masses
        x += units.fs * v
        result = potential.compute(x, atoms.cell, descriptor=False)
        v += 0.5 * units.fs * result.forces / masses
        totals.append(result.energy + 0.5 * np.sum(masses * v * v))
    return np.polyfit(1e-3 * np.arange(steps), totals, 1)[0] / len(atoms)


def measure(config: Path, picoseconds: float) -> None:
    atoms, exact = structure_of(config), None
    atoms.rattle(0.02)
    with tempfile.TemporaryDirectory() as folder:
        for path in config.parent.iterdir():
            if path != config:
                Path(folder, path.name).symlink_to(path.resolve())
        for precision in "double", "mixed":
            own = Path(folder, config.name)
            own.write_text(f'precision = "{precision}"\n' + config.read_text())
            with apserver.load(own, cores=1) as potential:
                forces = potential.compute(atoms.positions + 1000.0, atoms.cell).forces
                exact = forces if exact is None else exact
                print(
                    f"{precision}, {len(atoms)} atoms: forces off by {np.std(forces - exact):.1e}",
                    f"eV/Å; drift {drift(potential, atoms, round(1000 * picoseconds)):.1e}",
                    "eV an atom per ps",
                    flush=True,
                )


if __name__ == "__main__":
    logging.getLogger("apserver").setLevel(logging.ERROR)
    measure(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 20.0)
