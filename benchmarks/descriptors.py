"""Error against cost for each way of switching, on the calibration in a folder.

python benchmarks/descriptors.py CALIBRATION [PART...], where a part is choice, bulk, birth or neb.
"""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
from ase.geometry import find_mic
from ase.mep import NEB
from ase.optimize import FIRE

from apserver.ase import InProcessCalculator

sys.path.insert(0, str(Path(__file__).parents[1] / "examples" / "paper"))
from common import Study, heated, rms, seconds_a_step


def ways(study):
    return {
        "csp, mean, 16 Å": study.mean(16),
        "csp, mean, 8 Å": study.mean(8),
        "csp, mean, 5 Å": study.mean(5),
        "csp, halo": study.halo(3 * study.constant, "csp"),
        "moments, mean, 8 Å": narrowed(study, "moments", 8.0),
        "moments, halo": study.halo(3 * study.constant),
        "moments, halo, no seam term": {**study.halo(3 * study.constant), "seam": False},
        "strain, mean, 8 Å": narrowed(study, "strain", 8.0),
    }


def narrowed(study, descriptor, radius):
    keys = {"descriptor": descriptor, "r_lo": radius / 2, "r_hi": radius}
    d = study.thermal_d(**keys)
    d_lo = max(1.25 * d.mean(), 1.1 * d.max())
    return {**keys, "d_lo": d_lo, "d_hi": 3 * d_lo}


def with_vacancy(study, cells):
    atoms = study.crystal(cells)
    site = atoms.positions[0].copy()
    del atoms[0]
    distances = find_mic(atoms.positions - site, atoms.cell)[1]
    return atoms, site, distances < (0.85 if study.lattice == "fcc" else 1.2) * study.constant


def in_turn(potentials, atoms, rounds=12):
    """Return the least seconds of each, taken in turn so that all meet the same machine."""
    times = [
        [seconds_a_step(p, atoms.positions, atoms.cell, 2)[0] for p in potentials]
        for _ in range(rounds)
    ]
    return np.min(times, axis=0)


def choice(study):
    """Force error on the defect atoms (meV/Å), their largest λ, the ACE share, time over EAM's."""
    is_fcc, chosen = study.lattice == "fcc", ways(study)
    slab = study.crystal((6, 6, 56) if is_fcc else (8, 8, 62))
    height = slab.positions[:, 2] - slab.positions[:, 2].mean()
    slab.center(vacuum=10, axis=2)
    vacancy, _, beside = with_vacancy(study, 16 if is_fcc else 20)
    for name, sites, defects in (
        ("vacancy", vacancy, beside),
        ("slab", slab, np.abs(height) > height.max() - 2),
    ):
        with study.load("warm", sites, **chosen["moments, halo"]) as potential:
            frames = [heated(potential, sites, 100)]
            frames += [heated(potential, frames[0], 20, seed) for seed in (1, 2)]
        with study.pure(sites, 0.0) as potential:
            precise = np.array([potential.compute(f.positions, f.cell).forces for f in frames])
        print(f"{name}, {len(sites)} atoms")
        with study.pure(sites, 1.0) as fast:
            for way, keys in chosen.items():
                with study.load("way", sites, **keys) as potential:
                    results = [potential.compute(f.positions, f.cell) for f in frames]
                    own, plain = in_turn([potential, fast], frames[0], 4)
                errors = np.array([result.forces for result in results]) - precise
                switch = np.array([result.switching for result in results])
                print(
                    f"  {way:28}{1e3 * rms(errors[:, defects]):7.1f}  λ "
                    f"{switch[:, defects].max():.2f}"
                    f"{np.mean(switch < 1):8.1%}{own / plain:7.2f}",
                    flush=True,
                )


def bulk(study):
    """The cost of defect-free bulk, over that of the fast model alone."""
    sites, frames = study.thermal_bulk()
    sites, warm = sites * 2, frames[-1] * 2
    with study.pure(sites, 1.0) as fast:
        for descriptor in ("csp", "moments"):
            with study.load(
                "way", sites, **study.halo(3 * study.constant, descriptor)
            ) as potential:
                own, plain = in_turn([potential, fast], warm, 30)
            print(
                f"bulk, {descriptor}, halo: {own / plain:.2f} times EAM's "
                f"{1e6 * plain / len(warm):.2f} µs"
            )


def birth(study):
    """Push one warm atom out of its site, and follow the force error on it as its halo opens."""
    sites, frames = study.thermal_bulk()
    direction = np.array([1, 0, 0] if study.lattice == "fcc" else [1, 1, 0]) / (
        1 if study.lattice == "fcc" else 2**0.5
    )
    halo = study.halo(3 * study.constant)
    for name, keys in (
        ("as calibrated", halo),
        ("no seam term", {**halo, "seam": False}),
        ("g_hi × 5", {**halo, "g_hi": 5 * halo["g_hi"]}),
    ):
        peaks, forces = [], []
        with study.load("way", sites, **keys) as potential, study.pure(sites, 0.0) as precise:
            for atom, frame in enumerate(frames[:5]):
                path = []
                for push in np.arange(0.2, 1.4, 0.02):
                    positions = frame.positions.copy()
                    positions[atom] = sites.positions[atom] + push * direction
                    result = potential.compute(positions, frame.cell, descriptor=False)
                    if result.switching.min() < 1:
                        expected = precise.compute(positions, frame.cell, descriptor=False).forces
                        path.append(
                            [
                                np.linalg.norm(f, axis=1).max()
                                for f in (result.forces - expected, expected)
                            ]
                        )
                    if len(path) == 12:
                        break
                peak, force = max(path)
                peaks.append(peak), forces.append(force)
        print(
            f"birth, {name}: peak errors {np.round(peaks, 2)} eV/Å, at forces {np.round(forces, 1)}"
        )


def neb(study):
    """The barrier for a vacancy's hop, with five climbing images."""
    start, site, _ = with_vacancy(study, 7 if study.lattice == "fcc" else 9)
    images = [start.copy() for _ in range(7)]
    for share, image in zip(np.linspace(0, 1, len(images)), images, strict=True):
        image.positions[0] += share * (site - start.positions[0])
    ways = {
        "moments, halo": study.halo(3 * study.constant),
        "all-ACE": {"fixed": [(f'species = "{study.element}"', 0.0)]},
    }
    for name, keys in ways.items():
        with InProcessCalculator(study.configure("way", start, **keys), cores=1) as calculator:
            for image in images:
                image.calc = calculator
            for end in (images[0], images[-1]):
                FIRE(end, logfile=None).run(0.005, 200)
            band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
            converged = FIRE(band, logfile=None).run(0.01, 200)
            energies = np.array([image.get_potential_energy() for image in images])
        print(
            f"neb, {name}, {len(start)} atoms: {energies.max() - energies[0]:.4f} eV; converged: "
            f"{converged}"
        )


if __name__ == "__main__":
    calibration = Path(sys.argv[1])
    element = (calibration / "structure.extxyz").read_text().split("\n")[2].split()[0]
    with tempfile.TemporaryDirectory() as folder:
        given = Namespace(
            quick=False,
            cores=1,
            precise=None,
            element=element,
            output=Path(folder),
            calibration=calibration,
        )
        study = Study(given)
        for part in sys.argv[2:] or ["choice", "bulk", "birth", "neb"]:
            {"choice": choice, "bulk": bulk, "birth": birth, "neb": neb}[part](study)
