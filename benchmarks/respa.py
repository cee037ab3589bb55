"""Copper with r-RESPA beside one time step, in LAMMPS, with the steps that `calibrate` chose.

Usage: respa.py FOLDER [STUDY ...]. The studies are grains, strength, glide and jumps. Together
they take an hour on one core. Calibrations in the folder are reused.
"""

import json
import re
import subprocess
import sys
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.lattice.cubic import FaceCenteredCubic
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from apserver.workflows.calibrate.starter_inputs import PARTS_IN_LAMMPS

WARM, HOT = (300, 3.645), (1200, 3.715)  # K, and the lattice constant there in Å
SEEDS = 1, 2, 3
HELD, MPA = 12.0, 160218.0  # Å under a face, which stay fast; MPa in an eV/Å³
START = """units metal
read_data {data}
{forces}
timestep {step}
compute lambda all apserver/lambda
variable needed atom c_lambda<1
compute share all reduce ave v_needed
velocity all create {kelvin} {seed} mom yes dist gaussian
"""
# With a damping time this short, fix langevin would make the run with r-RESPA hotter.
SETTLE = """fix move all nve
fix bath all temp/csvr {kelvin} {kelvin} 0.05 {seed}
run $(round({picoseconds}/dt))
unfix bath
"""
NOTE = """fix note all print $(ceil({every}/dt)) "{values}" file notes.txt screen no
run $(round({picoseconds}/dt))
"""


class Copper:
    """A calibration, with which LAMMPS can run any structure."""

    def __init__(self, folder: Path, atoms: Atoms, kelvin: int) -> None:
        self.folder, self.kelvin, self.config = folder, kelvin, "apserver.toml"
        if not (folder / "apserver.toml").exists():
            folder.mkdir(parents=True, exist_ok=True)
            ase.io.write(start := folder / "start.extxyz", atoms)
            options = f"--precise Cu-PBE-core-rep.ace --temperature {kelvin} --no-eam".split()
            subprocess.run(["apserver", "calibrate", start, "-o", folder, *options], check=True)
        steps = json.loads((folder / "calibration.json").read_text())["time_steps"]
        self.inner, self.inner_steps = steps["inner"], steps["inner_steps"]

    def hold_fast(self, atoms: Atoms, spans: list[tuple[float, float]]) -> None:
        """From now on, hold these atoms fast where z is within the spans."""
        ase.io.write(self.folder / "held.extxyz", atoms)
        text = (self.folder / self.config).read_text().replace("structure.extxyz", "held.extxyz")
        for low, high in spans:
            text += f"\n[[switching.fixed]]\nregion = {{ z = [{low}, {high}] }}\nvalue = 1.0\n"
        self.config = "held.toml"
        (self.folder / self.config).write_text(text)

    def run(self, data: Atoms | str, script: str, is_respa: bool, seed: int = 1) -> float:
        """Return the seconds that the last run took for a picosecond."""
        if isinstance(data, Atoms):
            ase.io.write(self.folder / "study.data", data, "lammps-data", masses=True)
        count = self.inner_steps if is_respa else 1
        forces = PARTS_IN_LAMMPS if is_respa else "pair_style apserver\npair_coeff * * Cu"
        keys = {"kelvin": self.kelvin, "seed": seed, "step": count * self.inner / 1000}
        keys |= {"forces": forces.format(elements="Cu", inner_steps=count)}
        keys |= {"data": data if isinstance(data, str) else "study.data"}
        (self.folder / "in.study").write_text((START + script).format(**keys))
        command = ["apserver-lammps", "--config", self.config, "-in", "in.study"]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, check=True)
        print(*re.findall(r"WARNING: apserver.*correction.*\n", done.stdout), sep="", end="")
        seconds, steps = re.findall(r"Loop time of (\S+) .* for (\d+) steps", done.stdout)[-1]
        return float(seconds) / int(steps) / keys["step"]

    def notes(self) -> NDArray[np.float64]:
        return np.loadtxt(self.folder / "notes.txt", ndmin=2).T

    def compare(self, name: str, measure: Callable[[bool, int], float]) -> None:
        for is_respa in False, True:
            found = ", ".join(f"{measure(is_respa, seed):.4g}" for seed in SEEDS)
            print(f"{name}, {'r-RESPA' if is_respa else 'one time step'}: {found}", flush=True)


def settle(picoseconds: float) -> str:
    return SETTLE.replace("{picoseconds}", str(picoseconds))


def note(values: str, every: float, picoseconds: float) -> str:
    return NOTE.format(values=values, every=every, picoseconds=picoseconds)


def cubes(count: int, constant: float) -> Atoms:
    return bulk("Cu", a=constant, cubic=True) * count


def two_grains(diameter: float = 100.0) -> Atoms:
    """Each is a Voronoi cell of a bcc lattice, with the volume of a ball of that diameter."""
    edge = diameter * (np.pi / 3) ** (1 / 3)
    sites, parts = cubes(int(edge / 2), WARM[1]).positions, []
    for grain in range(2):
        turned = Rotation.random(random_state=grain).apply(sites - sites.mean(axis=0))
        sizes = np.abs(turned) / edge
        is_inside = (sizes.max(axis=1) < 0.5) & (sizes.sum(axis=1) < 0.75)
        parts.append((turned[is_inside] + grain * edge / 2) % edge)
    points = np.vstack(parts)
    too_close = KDTree(points, boxsize=edge).query_pairs(2.0, output_type="ndarray")[:, 1]
    points = np.delete(points, too_close, axis=0)
    return Atoms(["Cu"] * len(points), points, cell=[edge] * 3, pbc=True)


def grains(root: Path) -> None:
    copper = Copper(root / "warm", atoms := two_grains(), WARM[0])
    copper.run(atoms, settle(1.5) + "write_data annealed.data nocoeff\n", is_respa=True)
    long = note("$(time) $(etotal/atoms:%.10f) $(temp) $(c_share)", 0.1, 20)
    ours = copper.run("annealed.data", settle(0.3) + long, is_respa=True)
    times, energies, kelvins, shares = copper.notes()
    plain = copper.run("annealed.data", "fix move all nve\nrun 41\nrun 30\n", is_respa=False)
    print(
        f"grains of {len(atoms)} atoms, {shares.mean():.0%} precise, at {kelvins.mean():.0f} K: "
        f"{copper.inner_steps} × {copper.inner:g} fs take {ours:.0f} s a ps, for {plain:.0f}; the "
        f"drift is {np.polyfit(times, energies, 1)[0]:.1e} eV an atom per ps",
        flush=True,
    )


def strength(root: Path) -> None:
    """A crystal with a void is stretched along a cube's edge until it yields."""
    copper, atoms = Copper(root / "warm", two_grains(), WARM[0]), cubes(8, WARM[1])
    atoms = atoms[np.linalg.norm(atoms.positions - 4 * WARM[1], axis=1) > 5.0]
    script = "change_box all z scale 1.09 remap\n" + settle(0.5)
    script += "fix pull all deform 1 z erate 0.015\n" + note("$(-pzz/1e4)", 0.07, 5)

    def measure(is_respa: bool, seed: int) -> float:
        copper.run(atoms, script, is_respa, seed)
        return float(np.convolve(copper.notes()[0], np.ones(3) / 3, "valid").max())

    copper.compare("strength in GPa", measure)


def glide(root: Path) -> None:
    """An edge dislocation glides through a plate, whose rigid faces are pulled with 150 MPa."""
    copper, axes = Copper(root / "warm", two_grains(), WARM[0]), [[1, -1, 0], [1, 1, -2], [1, 1, 1]]
    layers, burgers = [], WARM[1] / 2**0.5
    for count in 36, 35:
        half = FaceCenteredCubic("Cu", directions=axes, size=(count, 2, 4), latticeconstant=WARM[1])
        half.set_cell([35.5 * burgers, *half.cell.lengths()[1:]], scale_atoms=True)
        layers.append(half)
    layers[1].positions[:, 2] += layers[0].cell[2, 2]
    atoms = layers[0] + layers[1]
    atoms.cell[2, 2] *= 2
    atoms.positions[:, 2] += 1.0
    atoms.pbc, top = (True, True, False), atoms.cell[2, 2]
    copper.hold_fast(atoms, [(-np.inf, HELD), (top - HELD, np.inf)])
    script = "change_box all boundary p p m\nfix move all nve\n"
    for name, span in ("lower", "INF 6"), ("upper", f"{top - 6} INF"):
        script += f"region {name} block INF INF INF INF {span}\ngroup {name} region {name}\n"
        script += f"velocity {name} set 0 0 0\nfix {name} {name} aveforce 0 0 0\n"
    script += "group free subtract all lower upper\n"
    script += "fix bath free temp/csvr {kelvin} {kelvin} 0.05 {seed}\nrun $(round(2/dt))\n"
    script += "unfix bath\n"
    for name, sign in ("lower", -1), ("upper", 1):
        script += f"fix {name} {name} aveforce $({sign * 150 / MPA}*lx*ly/count({name})) 0 0\n"
    script += note("$(time) $(xcm(upper,x)-xcm(lower,x))", 0.09, 13)

    def measure(is_respa: bool, seed: int) -> float:
        copper.run(atoms, script, is_respa, seed)
        times, travel = copper.notes()
        late = times > times[0] + 3
        return float(100 * np.polyfit(times[late], travel[late], 1)[0] * atoms.cell[0, 0] / burgers)

    copper.compare("speed in m/s", measure)


def jumps(root: Path) -> None:
    """There are four vacancies. A jump counts when an atom has stayed on a site for two frames."""
    sites, picoseconds = cubes(5, HOT[1]), 40
    copper = Copper(root / "hot", cubes(7, HOT[1])[1:], HOT[0])
    tree = KDTree(sites.positions, boxsize=5 * HOT[1])
    vacant = tree.query(cubes(1, 5 * HOT[1]).positions + 0.1)[1]
    start = sites[~np.isin(np.arange(len(sites)), vacant)]
    script = settle(1) + "fix bath all langevin {kelvin} {kelvin} 2.0 {seed} zero yes\n"
    script += "dump frames all xyz $(round(0.12/dt)) frames.xyz\ndump_modify frames element Cu\n"
    script += f"run $(round({picoseconds}/dt))\n"

    def measure(is_respa: bool, seed: int) -> float:
        copper.run(start, script, is_respa, seed)
        frames = ase.io.read(copper.folder / "frames.xyz", ":")
        found = np.array([tree.query(each.positions)[1] for each in frames])
        count, settled = 0, found[0]
        for now, later in pairwise(found):
            has_jumped = (now == later) & (now != settled)
            count, settled = count + has_jumped.sum(), np.where(has_jumped, now, settled)
        return float(count)

    copper.compare(f"jumps in {picoseconds} ps", measure)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (grains, strength, glide, jumps)}
    for name in sys.argv[2:] or studies:
        studies[name](Path(sys.argv[1]).resolve())
