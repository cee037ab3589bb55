"""Independent answers: plain numpy, finite differences, pyace and LAMMPS."""

import importlib.util
import subprocess
from itertools import combinations

import ase.io
import numpy as np
import pytest
from ase import units
from ase.neighborlist import neighbor_list
from scipy.interpolate import BSpline

from apserver.models.ace.pyace_import import import_pyace
from support.processes import program


def transition(x, low, high):
    u = np.clip((x - low) / (high - low), 0, 1)
    return 1 - 10 * u**3 + 15 * u**4 - 6 * u**5


def centrosymmetry(reference, atoms, neighbours):
    """Equation B3, for atoms that have not been wrapped since `reference`."""
    i, j, shifts, bonds = neighbor_list("ijSD", reference, 7.0)
    now = atoms.positions[j] + shifts @ atoms.cell[:] - atoms.positions[i]
    g = np.empty(len(atoms))
    for atom in range(len(atoms)):
        own = np.flatnonzero(i == atom)
        nearest = own[np.argsort(np.linalg.norm(bonds[own], axis=1))[:neighbours]]
        pairs = np.array(list(combinations(nearest, 2)))
        kept = pairs[
            np.argsort(np.linalg.norm(bonds[pairs].sum(axis=1), axis=1))[: neighbours // 2]
        ]
        g[atom] = np.sum(now[kept].sum(axis=1) ** 2)
    return g


def local_average(atoms, g, r_lo, r_hi):
    i, j, r = neighbor_list("ijd", atoms, r_hi)
    w = transition(r, r_lo, r_hi)
    return (g + np.bincount(i, w * g[j], len(g))) / (1 + np.bincount(i, w, len(g)))


def _derivative(energy, step):
    """A five-point rule, whose error at these steps is that of rounding: about 1e-8."""
    return (8 * (energy(step) - energy(-step)) - energy(2 * step) + energy(-2 * step)) / (12 * step)


def numeric_forces(potential, atoms, chosen):
    def slope(atom, axis):
        push = np.zeros((len(atoms), 3))
        push[atom, axis] = 1
        return _derivative(
            lambda h: potential.compute(atoms.positions + h * push, atoms.cell[:]).energy, 1e-4
        )

    return -np.array([[slope(atom, axis) for axis in range(3)] for atom in chosen])


def numeric_virial(potential, atoms):
    def slope(i, j):
        def energy(h):
            deformation = np.eye(3)
            deformation[i, j] += h
            return potential.compute(
                atoms.positions @ deformation, atoms.cell[:] @ deformation
            ).energy

        return _derivative(energy, 1e-5)

    return -np.array([[slope(i, j) for j in range(3)] for i in range(3)])


VOIGT = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def virial_moments(positions, forces, atom_virials):
    """Return two arrays that are equal, in a free cluster, if bonds are shared half and half.

    For a bond from i to j, (x_i + x_j)_a r_b + (x_i + x_j)_b r_a = 2 (x_a x_b)_j - 2 (x_a x_b)_i.
    So Σ (x_a W_bc + x_b W_ac) = Σ x_a x_b F_c over the atoms, whatever the bonds are.
    """
    x, w = positions - positions.mean(axis=0), np.zeros((len(positions), 3, 3))
    w[:, *VOIGT] = atom_virials
    axes = [(a, b, c) for c in range(3) for b in range(c + 1) for a in range(b + 1)]
    return (
        np.array([x[:, a] @ w[:, b, c] + x[:, b] @ w[:, a, c] for a, b, c in axes]),
        np.array([(x[:, a] * x[:, b]) @ forces[:, c] for a, b, c in axes]),
    )


def skip_without_pyace():
    if not importlib.util.find_spec("pyace"):
        pytest.skip("python-ace has no wheel for this platform")


def pyace_results(path, atoms):
    """Return per-atom energies, forces and the virial."""
    atoms = atoms.copy()
    skip_without_pyace()
    atoms.calc = import_pyace("the tests").PyACECalculator(str(path))
    virial = -atoms.get_stress(voigt=False) * atoms.get_volume()
    return atoms.calc.results["energies"], atoms.get_forces(), virial


def lammps_results(folder, atoms, style, path):
    """Return per-atom energies, forces and the virial, for a lower-triangular periodic cell."""
    table, virial = _run_lammps(folder, atoms, style, path)
    return table[:, 1], table[:, 2:5], virial


def lammps_atom_virials(folder, atoms, style, path):
    """Return `compute stress/atom NULL virial` as virials in eV: xx yy zz yz xz xy."""
    return _run_lammps(folder, atoms, style, path)[0][:, [5, 6, 7, 10, 9, 8]] / -1.6021765e6


def _run_lammps(folder, atoms, style, path):
    elements = sorted(set(atoms.symbols))
    ase.io.write(folder / "data", atoms, format="lammps-data", specorder=elements, masses=True)
    components = " ".join(f"$(c_p[{k}]*vol/1.6021765e6:%.17g)" for k in (1, 4, 5, 4, 2, 6, 5, 6, 3))
    script = f"""units metal
        read_data data
        pair_style {style}
        pair_coeff * * {path} {"" if style == "eam" else " ".join(elements)}
        compute e all pe/atom
        compute p all pressure NULL virial
        compute s all stress/atom NULL virial
        thermo_style custom c_p[1]
        dump d all custom 1 dump id c_e fx fy fz c_s[*]
        dump_modify d sort id format float %.17g
        run 0
        print "{components}" file virial
    """
    command = [program("lmp"), "-log", "none", "-nocite"]
    done = subprocess.run(
        command, input=script, cwd=folder, text=True, capture_output=True, timeout=60
    )
    assert done.returncode == 0, done.stdout + done.stderr
    table = np.loadtxt(folder / "dump", skiprows=9)
    return table, np.loadtxt(folder / "virial").reshape(3, 3)


def shell_sums(atoms, lattice, constant):
    """Return moments' g and the strain tensors, from angles and outer products."""
    full, reach, count, spread = {"fcc": (0.75, 0.95, 12, 2), "bcc": (1.08, 1.33, 14, 4)}[lattice]
    i, bonds = neighbor_list("iD", atoms, reach * constant)
    g, strain = np.empty(len(atoms)), np.empty((len(atoms), 3, 3))
    for atom in range(len(atoms)):
        own = bonds[i == atom] / constant
        lengths = np.linalg.norm(own, axis=1)
        w, cosines = (
            transition(lengths**2, full**2, reach**2),
            own @ own.T / np.outer(lengths, lengths),
        )
        third, fifth = (w @ np.polynomial.Legendre.basis(l)(cosines) @ w for l in (3, 5))
        g[atom] = (w.sum() - count) ** 2 + third / 2 + (fifth / 9) ** 2
        strain[atom] = ((w * own.T) @ own / spread - np.eye(3)) / 2
    return g, strain


def halo(atoms, size, g_lo, g_hi, r_lo, r_hi):
    i, j, r = neighbor_list("ijd", atoms, r_hi)
    sources = 1 - transition(size, g_lo, g_hi)
    return sources + np.bincount(i, transition(r, r_lo, r_hi) * sources[j], len(atoms))


def seam_terms(atoms, stored):
    """Return G_i for the contents of a seam file, with scipy's B-splines."""
    i, j, r = neighbor_list("ijd", atoms, stored["cutoff"])
    kinds = np.array([stored["elements"].index(symbol) for symbol in atoms.symbols])
    count = np.shape(stored["b"])[-1]
    knots = stored["start"] + (stored["cutoff"] - stored["start"]) / count * np.arange(
        -3, count + 4
    )
    basis = BSpline(knots, np.eye(count + 3, count), 3)(r)
    terms = np.zeros(len(atoms))
    for h0, b, c in zip(*(np.array(stored[key]) for key in ("h0", "b", "c")), strict=True):
        h = h0[kinds] + np.bincount(i, np.sum(basis * b[kinds[i], kinds[j]], axis=1))
        if stored.get("rectified"):
            h = np.where(h > 0, h**3 / (1 + h**2), 0)
        terms += np.bincount(i, (h[j] - h[i]) * np.sum(basis * c[kinds[i], kinds[j]], axis=1))
    return terms


def energy_swing(potential, atoms, step, steps):
    """Return the largest change of the total energy in NVE from 300 K, with a step in fs."""
    masses, step = atoms.get_masses()[:, None], step * units.fs
    velocities = np.random.default_rng(0).normal(
        0, np.sqrt(units.kB * 300 / masses), (len(atoms), 3)
    )
    positions, totals = atoms.positions.copy(), []
    result = potential.compute(positions, atoms.cell[:], descriptor=False)
    for _ in range(steps + 1):
        totals.append(result.energy + 0.5 * np.sum(masses * velocities**2))
        velocities += 0.5 * step * result.forces / masses
        positions += step * velocities
        result = potential.compute(positions, atoms.cell[:], descriptor=False)
        velocities += 0.5 * step * result.forces / masses
    return np.abs(np.array(totals) - totals[0]).max()
