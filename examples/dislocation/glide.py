"""Shear a copper plate so that an edge dislocation glides through it.

Fixed pairs take the slipped plane for a defect for ever, and `moments` follows the dislocation.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.lattice.cubic import FaceCenteredCubic
from matplotlib.figure import Figure

import apserver

CONSTANT, TEMPERATURE = 3.64, 100  # Å, K
BURGERS = CONSTANT / 2**0.5
GRIP, HELD = 5.0, 16.0  # Å at each face that are moved as one, and that stay fast
STEP = 6 * units.fs


def plate(length, layers):
    """x is the Burgers vector and z the slip plane's normal. The top half has two more planes."""
    axes, halves = [[1, -1, 0], [1, 1, -2], [1, 1, 1]], []
    for count in (length, length + 1):
        half = FaceCenteredCubic(
            directions=axes, size=(count, 1, layers), symbol="Cu", latticeconstant=CONSTANT
        )
        half.set_cell([(length + 0.5) * BURGERS, *half.cell.lengths()[1:]], scale_atoms=True)
        halves.append(half)
    halves[1].positions[:, 2] += halves[0].cell[2, 2]
    atoms = halves[0] + halves[1]
    atoms.cell[2, 2] *= 2
    atoms.pbc = True, True, False
    return atoms


def glide(potential, atoms, steps, speed):
    """Yield the result of each step, while the grips part at `speed` (Å a step)."""
    height, random = atoms.positions[:, 2], np.random.default_rng(0)
    side = 1.0 * (height > height.max() - GRIP) - (height < height.min() + GRIP)
    free, mass = (side == 0)[:, None], atoms.get_masses()[0]
    spread, kept = np.sqrt(units.kB * TEMPERATURE / mass), np.exp(-1 / (300 if speed else 15))
    velocities = spread * random.normal(size=(len(atoms), 3))
    for _ in range(steps):
        result = potential.compute(atoms.positions, atoms.cell, descriptor=False)
        yield result
        noise = (1 - kept**2) ** 0.5 * spread * random.normal(size=velocities.shape)
        velocities = free * (kept * velocities + noise + STEP * result.forces / mass)
        atoms.positions += STEP * velocities
        atoms.positions[:, 0] += 0.5 * speed * side


def configure(folder, descriptor, atoms, calibrated):
    """Both get the calibrated halo, with the step that suits their g."""
    text = calibrated.read_text("utf-8").replace("structure.extxyz", f"{descriptor}.extxyz")
    if descriptor == "csp":
        text = re.sub(r"g_hi = .*", "g_hi = 3.0", re.sub(r"g_lo = .*", "g_lo = 1.2", text))
    top = atoms.positions[:, 2].max()
    for low, high in (("-inf", HELD), (top - HELD, "inf")):
        text += f"\n[[switching.fixed]]\nregion = {{ z = [{low}, {high}] }}\nvalue = 1.0\n"
    ase.io.write(folder / f"{descriptor}.extxyz", atoms)
    (path := folder / f"{descriptor}.toml").write_text(
        text.replace('"moments"', f'"{descriptor}"'), "utf-8"
    )
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", "-o", type=Path, default=Path("results"), metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="a small plate, sheared quickly")
    parser.add_argument("--cores", type=int)
    given = parser.parse_args()
    folder, (length, layers, steps) = given.output, (40, 4, 400) if given.quick else (80, 5, 3000)
    atoms = plate(length, layers)
    if not (calibrated := folder / "apserver.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        ase.io.write(
            folder / "crystal.extxyz",
            FaceCenteredCubic(size=(3, 3, 3), symbol="Cu", latticeconstant=CONSTANT),
        )
        options = f"--precise Cu-PBE-core-rep.ace --temperature {TEMPERATURE} --aggregate halo"
        command = [sys.executable, "-m", "apserver", "calibrate", folder / "crystal.extxyz"]
        subprocess.run([*command, *options.split(), "-o", folder], check=True)

    print(f"relaxing the dislocation among {len(atoms)} atoms", flush=True)
    everything_fast = configure(folder, "moments", atoms, calibrated)
    with everything_fast.open("a") as file:
        file.write('\n[[switching.fixed]]\nspecies = "Cu"\nvalue = 1.0\n')
    with apserver.load(everything_fast, cores=given.cores) as potential:
        for _ in glide(potential, atoms, 600, 0.0):
            pass

    figure = Figure(figsize=(11, 4), layout="constrained")
    panels = figure.subplot_mosaic([["share", "csp"], ["share", "moments"]], width_ratios=[2, 3])
    for descriptor, label in (("csp", "fixed pairs"), ("moments", "moments")):
        moved, shares = atoms.copy(), []
        with apserver.load(
            configure(folder, descriptor, atoms, calibrated), cores=given.cores
        ) as potential:
            for step, result in enumerate(glide(potential, moved, steps, 1.2 * BURGERS / steps), 1):
                shares.append(np.mean(result.switching < 1))
                if step == 1 or step % (steps // 5) == 0:
                    print(
                        f"{label}: step {step} of {steps}, precise share {shares[-1]:.1%}",
                        flush=True,
                    )
        panels["share"].plot(
            np.arange(steps) * STEP / units.fs / 1000, 100 * np.array(shares), label=label
        )
        x, _, z = moved.get_positions(wrap=True).T
        panels[descriptor].scatter(
            x, z, 6, result.switching, cmap="inferno", vmin=0, vmax=1.1, lw=0
        )
        panels[descriptor].set(
            aspect="equal", title=f"{label}, at the end; black is precise", ylabel="Å"
        )
    panels["share"].set(xlabel="time (ps)", ylabel="atoms that need ACE (%)", ylim=0)
    panels["share"].legend()
    figure.savefig(folder / "glide.png", dpi=100)
    print(f"wrote {folder / 'glide.png'}")


if __name__ == "__main__":
    main()
