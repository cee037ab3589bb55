"""A network's set-up beside the network alone.  Usage: network_studies.py FOLDER [STUDY ...]

FOLDER is a default calibration of an fcc or hcp element. The studies are fault, slopes and nve.
The last needs i-PI.
"""

import json
import logging
import os
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms, units
from ase.build import fcc111, hcp0001
from ase.optimize import LBFGS
from harness import COMMAND, with_structure

import apserver
from apserver.ase import InProcessCalculator
from apserver.workflows.demo.inputs import ATOMIC_VELOCITY, IPI_INPUT

FOLDER = Path(sys.argv[1])
REPORT = json.loads((FOLDER / "calibration.json").read_text())
LAYERS, STEPS = 24, 60


@contextmanager
def configured(atoms: Atoms) -> Iterator[Path]:
    with with_structure(FOLDER / "apserver.toml", atoms) as config:
        config.write_text(config.read_text() + '[audit]\nmode = "off"\n')
        yield config


def stack(width: int) -> Atoms:
    """Close-packed layers. For hcp, the structure that was calibrated gives c/a."""
    element, a = REPORT["elements"][0], REPORT["precise"]["lattice_constant"]
    if REPORT["lattice"] == "fcc":
        return fcc111(element, (width, width, LAYERS), a, periodic=True)
    own = ase.io.read(FOLDER / "structure.extxyz")
    c = 4 / np.sqrt(3) * own.get_volume() / len(own) / a**2
    return hcp0001(element, (width, width, LAYERS), a, c, periodic=True)


def warm_slab() -> Atoms:
    atoms = stack(2)
    atoms.rattle(0.05, seed=0)
    atoms.center(vacuum=10.0, axis=2)
    return atoms


def fault() -> str:
    """Tilt the cell by a partial Burgers vector, which leaves one intrinsic fault, and relax."""
    perfect, faulted, found = stack(1), stack(1), []
    first, second = perfect.positions[:2]
    faulted.cell[2, :2] += (second - first)[:2] * (1 if REPORT["lattice"] == "fcc" else -1)
    for only in None, "precise":
        energies = []
        for atoms in perfect.copy(), faulted.copy():
            with (
                configured(atoms) as config,
                closing(InProcessCalculator(config, only=only)) as atoms.calc,
            ):
                LBFGS(atoms, logfile=None).run(fmax=1e-3, steps=100)
                energies.append(atoms.get_potential_energy())
                share = np.mean(atoms.calc.results["lambda"] < 1)
        energy = np.diff(energies)[0] / perfect.cell.area(2) / (1e-3 * units.J / units.m**2)
        found.append(f"{energy:.2f} mJ/m² with {share:.0%} precise")
    return ", for ".join(found)


def slopes() -> str:
    """Differences of the energy as all atoms move at random, and as the cell is strained."""
    atoms, random, h = warm_slab(), np.random.default_rng(0), 1e-5
    push, strain = random.normal(size=(len(atoms), 3)), random.normal(0, 0.1, (3, 3))
    x, cell, found = atoms.positions, atoms.cell[:], []
    with configured(atoms) as config, apserver.load(config) as potential:
        result = potential.compute(x, cell)
        for name, dx, dcell, slope in (
            ("forces", push, 0 * cell, -np.sum(result.forces * push)),
            ("virial", x @ strain, cell @ strain, -np.sum(result.virial * strain)),
        ):
            ahead, behind = (potential.compute(x + s * dx, cell + s * dcell) for s in (h, -h))
            error = (ahead.energy - behind.energy) / (2 * h) / slope - 1
            moving = np.abs(ahead.switching - behind.switching).max() / (2 * h)
            found.append(f"{name} off by {error:.0e} of {slope:.2f} eV, with λ′ up to {moving:.2g}")
    return "; ".join(found)


def nve() -> str:
    atoms, found = warm_slab(), []
    speed = np.sqrt(units.kB * 300 / atoms.get_masses()[0]) / ATOMIC_VELOCITY
    velocities = np.random.default_rng(0).normal(0, speed, (len(atoms), 3))
    rows = {"fmt": f"{atoms.symbols[0]} %.17e %.17e %.17e", "comments": ""}
    for options in [], ["--only", "precise"]:
        with configured(atoms) as config:
            folder, name = config.parent, f"study{os.urandom(4).hex()}"
            header = f"{len(atoms)}\n# velocities{{atomic_unit}}"
            np.savetxt(folder / "velocities.xyz", velocities, header=header, **rows)
            text = IPI_INPUT.format(socket=name, steps=STEPS, stride=1, temperature=300)
            (folder / "input.xml").write_text(text)
            ipi = [Path(sysconfig.get_path("scripts")) / "i-pi", "input.xml"]
            serve = [*COMMAND, "serve", config, "--ipi", f"unix:{name}", "--once", *options]
            with subprocess.Popen(ipi, cwd=folder, stdout=subprocess.DEVNULL):
                subprocess.run(serve, check=True, stderr=subprocess.DEVNULL)
            found.append(f"{np.ptp(np.loadtxt(folder / 'run.out')[:, 2]) / len(atoms):.1e}")
    return f"the energy's range in {STEPS} fs is {found[0]} eV an atom, for {found[1]}"


if __name__ == "__main__":
    logging.getLogger("apserver").setLevel(logging.ERROR)
    for study in fault, slopes, nve:
        if study.__name__ in sys.argv[2:] or not sys.argv[2:]:
            print(f"{study.__name__}: {study()}", flush=True)
