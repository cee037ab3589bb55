"""What the scripts share: their arguments, one calibration, and configurations built on it."""

import argparse
import json
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk
from ase.data import atomic_numbers, reference_states
from matplotlib.figure import Figure

import apserver
from apserver.workflows.calibrate.paper.thresholds import (
    HALO_PLATEAU,
    HALO_RANGE,
    above_bulk,
    halo_step,
)

TEMPERATURE = 300  # K
START = time.monotonic()


def say(text):
    print(f"[{time.monotonic() - START:5.0f} s] {text}", flush=True)


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--precise", metavar="FILE", help="an ACE file; default: the lammps wheel's copper")
    add("--element", help="of the crystal; default: W with --precise, else Cu")
    add("--output", "-o", type=Path, metavar="FOLDER", help="default: results-ELEMENT")
    add("--calibration", type=Path, metavar="FOLDER", help="use this one; default: make one")
    add("--quick", action="store_true", help="a size that takes seconds, and shows little")
    add("--cores", type=int, help="default: all")
    return parser


class Study:
    """A crystal of one element, with a fast model and a seam term that are calibrated once."""

    def __init__(self, given):
        self.quick, self.cores = given.quick, given.cores
        self.element = given.element or ("W" if given.precise else "Cu")
        self.folder = (given.output or Path(f"results-{self.element}")).absolute()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.calibration = (given.calibration or self.folder / "calibration").absolute()
        if not (self.calibration / "apserver.toml").exists():
            self._calibrate(given.precise or "Cu-PBE-core-rep.ace")
        self.keys = tomllib.loads((self.calibration / "apserver.toml").read_text("utf-8"))
        report = json.loads((self.calibration / "calibration.json").read_text())
        self.lattice, self.constant = report["lattice"], report["precise"]["lattice_constant"]
        self.precise = self.calibration / self.keys["precise"]["file"]
        self._bulk = None

    def _calibrate(self, precise):
        state = reference_states[atomic_numbers[self.element]]
        crystal = bulk(self.element, state["symmetry"], a=state["a"], cubic=True) * 4
        ase.io.write(start := self.folder / "crystal.extxyz", crystal)
        options = ["--precise", precise, "--temperature", str(TEMPERATURE), "-o", self.calibration]
        options += ["--fast-model", "eam"]
        options += ["--cores", str(self.cores)] if self.cores else []
        done = subprocess.run([sys.executable, "-m", "apserver", "calibrate", start, *options])
        if done.returncode:
            sys.exit(done.returncode)

    def crystal(self, cells):
        return bulk(self.element, self.lattice, a=self.constant, cubic=True) * cells

    def configure(self, name, atoms, seam=True, fixed=(), **switching):
        """Write a configuration for some atoms. `fixed` lists (selector as TOML, λ)."""
        if not isinstance(atoms, Path):
            ase.io.write(path := self.folder / f"{name}.extxyz", atoms)
            atoms = path
        fast = self.keys["fast"]
        lines = [f"structure = {json.dumps(str(atoms))}", "[precise]", _file("file", self.precise)]
        lines += ["[fast]", _file("file", self.calibration / fast["file"])]
        lines += [f"energy_offset = {fast['energy_offset'][self.element]}"]
        lines += [_file("seam", self.calibration / fast["seam"])] if seam else []
        switching = {"lattice": self.lattice, "d_lo": 1, "d_hi": 2, "r_hi": 4, **switching}
        lines += ["[switching]", *(f"{k} = {_toml(v)}" for k, v in switching.items())]
        for selector, value in fixed:
            lines += ["[[switching.fixed]]", selector, f"value = {value}"]
        (path := self.folder / f"{name}.toml").write_text("\n".join(lines) + "\n", "utf-8")
        return path

    def load(self, name, atoms, **keys):
        return apserver.load(self.configure(name, atoms, **keys), cores=self.cores)

    def pure(self, atoms, switch):
        """One model alone: λ = 1 is EAM and 0 is ACE."""
        return self.load("pure", atoms, fixed=[(f'species = "{self.element}"', switch)])

    def thermal_bulk(self):
        """Return a perfect crystal and frames of it at the temperature."""
        if self._bulk is None:
            sites = self.crystal(5 if self.quick else 10 if self.lattice == "fcc" else 12)
            with self.pure(sites, 1.0) as potential:
                frames = [heated(potential, sites, 60 if self.quick else 150)]
                for seed in range(1, 3 if self.quick else 12):
                    frames.append(heated(potential, frames[-1], 20, seed))
            self._bulk = sites, frames
        return self._bulk

    def thermal_d(self, **switching):
        sites, frames = self.thermal_bulk()
        with self.load("bulk", sites, **{"d_lo": 100, "d_hi": 101, **switching}) as potential:
            return np.concatenate(
                [potential.compute(f.positions, f.cell).descriptor for f in frames]
            )

    def mean(self, radius):
        """The paper's switching: d_lo just clears the bulk, and d_hi is 1.5 Å²."""
        keys = {"r_lo": radius - 1.0, "r_hi": float(radius)}
        d_lo = above_bulk(self.thermal_d(**keys))
        return {**keys, "d_lo": d_lo, "d_hi": max(1.5, 2 * d_lo)}

    def halo(self, radius, descriptor="moments"):
        """A halo, by the rules of `apserver calibrate`."""
        keys = {"descriptor": descriptor, "lattice_constant": round(self.constant, 3)}
        g = self.thermal_d(**keys, r_hi=0.5)  # a mean over one atom is its g
        vacancy = 1.3 if descriptor == "moments" else 0.42 * self.constant**2
        keys["g_lo"], keys["g_hi"] = halo_step(g, vacancy)
        keys["d_lo"], keys["d_hi"] = HALO_RANGE
        return {**keys, "aggregate": "halo", "r_lo": HALO_PLATEAU * radius, "r_hi": float(radius)}

    def strained_halo(self, radius):
        """Strain beyond that of thermal bulk is a source too."""
        keys = self.halo(radius)
        strain = self.thermal_d(
            descriptor="strain", lattice_constant=keys["lattice_constant"], r_hi=0.5
        )
        scale = keys["g_lo"] / (1.05 * strain.max())
        both = [{"name": "moments"}, {"name": "strain", "scale": scale}]
        return {**keys, "descriptor": both, "g_lo": 1.2 * keys["g_lo"]}

    def save(self, name, figure, results):
        figure.savefig(self.folder / f"{name}.png", dpi=100)
        (self.folder / f"{name}.json").write_text(json.dumps(results, indent=1) + "\n")
        say(f"wrote {self.folder / name}.png and .json")


def _toml(value):
    return json.dumps(value).replace('": ', '" = ')


def _file(key, path):
    return f"{key} = {json.dumps(str(path))}"


def panels(count, width=4.6, height=3.8):
    figure = Figure(figsize=(count * width, height), layout="constrained")
    return figure, figure.subplots(1, count)


def verlet(potential, atoms, step):
    """Advance the atoms in NVE, with a step in fs. Yields the result at rest, then after each."""
    step, masses = step * units.fs, atoms.get_masses()[:, None]
    if not atoms.has("momenta"):
        atoms.set_momenta(np.zeros((len(atoms), 3)))
    momenta = atoms.arrays["momenta"]
    result = potential.compute(atoms.positions, atoms.cell, descriptor=False)
    while True:
        yield result
        momenta += 0.5 * step * result.forces
        atoms.positions += step * momenta / masses
        result = potential.compute(atoms.positions, atoms.cell, descriptor=False)
        momenta += 0.5 * step * result.forces


def heated(potential, atoms, steps, seed=0):
    """Return a copy after Langevin dynamics, with no net momentum."""
    atoms, random = atoms.copy(), np.random.default_rng(seed)
    spread, kept = np.sqrt(atoms.get_masses()[:, None] * units.kB * TEMPERATURE), np.exp(-1 / 25)
    if not atoms.has("momenta"):  # half of it will become potential energy
        atoms.set_momenta(2**0.5 * spread * random.normal(size=(len(atoms), 3)))
    momenta = atoms.arrays["momenta"]
    for _ in zip(range(steps), verlet(potential, atoms, 5.0), strict=False):
        momenta *= kept
        momenta += (1 - kept**2) ** 0.5 * spread * random.normal(size=momenta.shape)
    momenta -= momenta.mean(axis=0)
    return atoms


def seconds_a_step(potential, positions, cell, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = potential.compute(positions, cell, descriptor=False)
        times.append(time.perf_counter() - start)
    return min(times), result


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
