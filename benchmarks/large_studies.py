"""Four studies of a bcc metal, each beside the precise model alone.

Usage: large_studies.py FOLDER [wire|crack|indenter|cascade ...], for a default calibration.
"""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from harness import with_structure
from scipy.optimize import minimize

import apserver

FOLDER = Path(sys.argv[1])
REPORT = json.loads((FOLDER / "calibration.json").read_text())
A = REPORT["precise"]["lattice_constant"]
CUBE = bulk(REPORT["elements"][0], "bcc", a=A, cubic=True)


@contextmanager
def both(atoms: Atoms) -> Iterator[list]:
    """Yield the mixed and the precise potential as functions of positions and cell."""
    with (
        with_structure(FOLDER / "apserver.toml", atoms) as config,
        apserver.load(config, cores=1) as mixed,
        apserver.load(config, cores=1, only="precise") as precise,
    ):
        yield [lambda *at, p=p: p.compute(*at, descriptor=False) for p in (mixed, precise)]


class Dynamics:
    def __init__(self, atoms: Atoms, compute, seed: int) -> None:
        self.x, self.cell, self.compute = atoms.get_positions(), np.array(atoms.cell), compute
        self.mass, self.random = atoms.get_masses()[0], np.random.default_rng(seed)
        self.speed = np.sqrt(units.kB * REPORT["temperature"] / self.mass)
        self.v = 2**0.5 * self.speed * self.random.normal(size=self.x.shape)
        self.result = compute(self.x, self.cell)
        for _ in range(60):
            self.step(5.0, kept=0.94)

    def step(self, femtoseconds: float, kept: float = 1.0) -> None:
        dt = femtoseconds * units.fs
        self.v += 0.5 * dt * self.result.forces / self.mass
        noise = self.speed * self.random.normal(size=self.x.shape)
        before, self.v = self.v, kept * self.v + np.sqrt(1 - kept**2) * noise
        self.x = self.x + 0.5 * dt * (before + self.v)
        self.result = self.compute(self.x, self.cell)
        self.v += 0.5 * dt * self.result.forces / self.mass


def relax(energy_and_forces, x: np.ndarray, free: np.ndarray) -> None:
    """Bounds keep a line search from dropping an atom into a hole."""

    def energy(moved):
        x[free] = moved.reshape(-1, 3)
        value, forces = energy_and_forces(x)
        return value, -forces[free].ravel()

    start, options = x[free].ravel(), {"gtol": 5e-3, "ftol": 0, "maxfun": 70}
    bounds = np.column_stack([start - 0.6, start + 0.6])
    energy(minimize(energy, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)


def wire() -> str:
    """A round wire along [001] is pulled at 2e10 /s, from three seeds."""
    atoms, radius, steps = CUBE * (13, 13, 6), 5.8 * A, 1300
    atoms = atoms[np.linalg.norm(atoms.positions[:, :2] - 6 * A, axis=1) < radius]
    atoms.pbc, volume = (False, False, True), len(atoms) * A**3 / 2
    peaks = np.empty((2, 3))
    with both(atoms) as potentials:
        for which, seed in np.ndindex(peaks.shape):
            run, stresses = Dynamics(atoms, potentials[which], seed), []
            for _ in range(steps):
                change = np.array([1, 1, 1.14 ** (1 / steps)])
                run.x, run.cell = run.x * change, run.cell * change
                run.step(5.0, kept=0.996)
                pressure = run.result.virial[2, 2] + run.mass * np.sum(run.v[:, 2] ** 2)
                stresses.append(-pressure / volume / units.GPa)
            peaks[which, seed] = np.convolve(stresses, np.ones(20) / 20, "valid").max()
    return f"{len(atoms)} atoms; strength {peaks[0].round(1)} GPa for {peaks[1].round(1)}"


def crack() -> str:
    """A (010)[001] crack in a disc, whose rim follows the isotropic field of mode I."""
    c11, c12, c44 = (REPORT["precise"][key] * units.GPa for key in ("c11", "c12", "c44"))
    shear, kappa = c44, 3 - 4 * c12 / (c11 + c12)
    atoms = CUBE * (40, 40, 1)
    atoms.translate([-20.25 * A, -20.25 * A, 0])
    atoms = atoms[np.hypot(*atoms.positions[:, :2].T) < 18 * A]
    atoms.pbc = False, False, True
    r, angle = np.hypot(*atoms.positions[:, :2].T), np.arctan2(*atoms.positions[:, 1::-1].T)
    size = np.sqrt(r / (2 * np.pi)) * (kappa - np.cos(angle)) / (2 * shear) * 100 * units.GPa
    field = size[:, None] * np.column_stack([np.cos(angle / 2), np.sin(angle / 2), 0 * r])
    ahead = [np.linalg.norm(atoms.positions[:, :2] - [2 * A, y], axis=1).argmin() for y in (-A, A)]
    found = []
    with both(atoms) as potentials:
        for compute in potentials:
            x, applied = atoms.get_positions(), 0.0
            for k in np.arange(1.7, 4, 0.04):  # MPa √m
                x += (k - applied) * field
                applied = k
                relax(lambda x, f=compute: _pair(f(x, atoms.cell[:])), x, r < 14 * A)
                moved = x - atoms.positions
                if abs(moved[ahead[1], 1] - moved[ahead[0], 1]) > 0.4 * A:
                    break
            found.append(applied)
    return f"{len(atoms)} atoms; it advances at {found[0]:.2f} MPa √m for {found[1]:.2f}"


def indenter() -> str:
    """A sphere of 5 lattice constants is pressed into (001) at rest, until the load drops."""
    atoms, radius, stiffness = CUBE * (13, 13, 10), 5 * A, 30.0
    atoms.pbc, top = (True, True, False), atoms.positions[:, 2].max()
    atoms.rattle(0.002, seed=0)
    found = []
    with both(atoms) as potentials:
        for compute in potentials:
            x, loads = atoms.get_positions(), [0.0]
            for depth in np.arange(0.4, 8, 0.2):
                centre = np.array([6.3 * A, 6.6 * A, top + radius - depth])

                def push(x, centre=centre):
                    distances = np.linalg.norm(x - centre, axis=1, keepdims=True)
                    inside = np.maximum(radius - distances, 0)
                    forces = stiffness * inside**2 * (x - centre) / distances
                    return stiffness * np.sum(inside**3) / 3, forces

                def total(x, compute=compute, push=push):
                    own, pushed = _pair(compute(x, atoms.cell[:])), push(x)
                    return own[0] + pushed[0], own[1] + pushed[1]

                relax(total, x, atoms.positions[:, 2] > A)
                loads.append(-push(x)[1][:, 2].sum() * 1.602)
                if loads[-1] < 0.97 * max(loads):
                    break
            found.append(f"{max(loads):.0f} nN at {depth:.1f} Å")
    return f"{len(atoms)} atoms; first pop-in {found[0]} for {found[1]}"


def cascade() -> str:
    """One atom gets 500 eV. Every fifth step of the next 0.6 ps is compared."""
    atoms, worst, shares = CUBE * 16, 0.0, []
    with both(atoms) as (mixed, precise):
        run, elapsed = Dynamics(atoms, mixed, 0), 0.0
        run.v[len(atoms) // 2] = np.sqrt(2 * 500 / run.mass) * np.array([1, 3, 5]) / 35**0.5
        while elapsed < 600:
            fastest = np.linalg.norm(run.v, axis=1).max() * units.fs
            run.step(step := min(0.05 / fastest, 2.0))
            elapsed += step
            shares.append(np.mean(run.result.switching < 1))
            if len(shares) % 5 == 0:
                errors = run.result.forces - precise(run.x, run.cell).forces
                worst = max(worst, np.linalg.norm(errors, axis=1).max())
    return (
        f"{len(atoms)} atoms; largest force error {worst:.2f} eV/Å; up to {max(shares):.0%} precise"
    )


def _pair(result) -> tuple[float, np.ndarray]:
    return result.energy, result.forces


if __name__ == "__main__":
    logging.getLogger("apserver").setLevel(logging.ERROR)
    studies = {study.__name__: study for study in (wire, crack, indenter, cascade)}
    for name in sys.argv[2:] or studies:
        print(f"{name}: {studies[name]()}", flush=True)
