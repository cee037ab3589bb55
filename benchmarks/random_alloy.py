"""The stress at which an edge dislocation glides through a random bcc alloy.

Usage: random_alloy.py FOLDER POTENTIAL [SEED ...]. Each seed is another arrangement of MoTaVW,
which LAMMPS shears with the mix and with the precise model alone. A calibration is reused.
"""

import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.lattice.cubic import BodyCenteredCubic

ELEMENTS, CONSTANT, KELVIN = ["Mo", "Ta", "V", "W"], 3.158, 300
SHEAR = Path(__file__).resolve().parents[1] / "examples/tutorials/precipitate/shear.lmp"
HELD = 11.0  # Å under each face, which stay fast
YIELDED = 0.8  # Å of the grips' travel, from which the stress is that of flow


def plate(seed: int) -> Atoms:
    """x is the Burgers vector and z the glide plane's normal. The top half has more planes."""
    axes, halves, burgers = [[1, 1, 1], [1, 1, -2], [-1, 1, 0]], [], CONSTANT * 3**0.5 / 2
    for count in 30, 31:
        half = BodyCenteredCubic("W", directions=axes, size=(count, 4, 6), latticeconstant=CONSTANT)
        half.set_cell([30.5 * burgers, *half.cell.lengths()[1:]], scale_atoms=True)
        halves.append(half)
    halves[1].positions[:, 2] += halves[0].cell[2, 2]
    atoms = halves[0] + halves[1]
    atoms.positions[:, 2] += 0.1
    atoms.cell[2, 2] *= 2
    atoms.pbc = True, True, False
    atoms.symbols = np.random.default_rng(seed).choice(ELEMENTS, len(atoms))
    return atoms


def calibrated(folder: Path, potential: str) -> str:
    """Return the configuration's text, with the faces held fast."""
    if not (config := folder / "apserver.toml").exists():
        folder.mkdir(exist_ok=True)
        ase.io.write(start := folder / "plate.extxyz", plate(0))
        options = f"--temperature {KELVIN} --no-eam --cores 1".split()
        command = ["apserver", "calibrate", start, "--precise", potential, "-o", folder]
        subprocess.run([*command, *options], check=True)
    top, text = plate(0).positions[:, 2].max(), config.read_text()
    for low, high in ("-inf", HELD), (top - HELD, "inf"):
        text += f"\n[[switching.fixed]]\nregion = {{ z = [{low}, {high}] }}\nvalue = 1.0\n"
    return text


def shear(folder: Path, text: str, seed: int) -> None:
    (work := folder / f"seed-{seed}").mkdir(exist_ok=True)
    atoms = plate(seed)
    ase.io.write(work / "plate.extxyz", atoms)
    ase.io.write(work / "plate.data", atoms, "lammps-data", masses=True, specorder=ELEMENTS)
    config = folder / f"seed-{seed}.toml"
    config.write_text(text.replace("structure.extxyz", f"{work.name}/plate.extxyz"))
    keys = {"seed": seed + 1, "kelvin": KELVIN, "travel": 2.8, "speed": 0.25}
    keys["elements"] = " ".join(ELEMENTS)
    for name, options in ("mixed", []), ("precise", ["--only", "precise"]):
        words = [word for key, value in keys.items() for word in ("-var", key, str(value))]
        command = ["apserver-lammps", "--config", config, *options, "-in", SHEAR, *words]
        subprocess.run([*command, "-var", "name", name, "-screen", "none"], cwd=work, check=True)
        _, travel, stress, share = np.loadtxt(work / f"{name}.txt").T
        smooth = np.convolve(stress, np.ones(5) / 5, "valid")
        print(
            f"seed {seed}, {name}: {stress[travel > YIELDED].mean():.0f} MPa on average and "
            f"{smooth.max():.0f} at most; {share.mean():.0%} precise",
            flush=True,
        )


if __name__ == "__main__":
    root = Path(sys.argv[1]).resolve()
    configuration = calibrated(root, sys.argv[2])
    for each in sys.argv[3:] or "123":
        shear(root, configuration, int(each))
