"""Barriers, phonons and melts with the default set-up, each beside the precise model alone."""

import json
import tomllib
from itertools import permutations, product

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from scipy.spatial import KDTree
from support.calibration import at_rest, both, calibrate, relaxed
from support.processes import apserver as command
from support.systems import CU_ACE, CU_EAM, WHEEL, write_config

pytestmark = pytest.mark.slow
CUBE = bulk("Cu", a=3.6309, cubic=True)


def probes_of(folder):
    return json.loads((folder / "calibration.json").read_text())["structure"]["probes"]


def frequencies(potential, atoms):
    """In THz, from the whole Hessian of a block of one element."""
    rows = []
    for move in 1e-3 * np.eye(atoms.positions.size).reshape(-1, len(atoms), 3):
        ahead, behind = (potential.compute(atoms.positions + m, atoms.cell) for m in (move, -move))
        rows.append((behind.forces - ahead.forces).ravel() / 2e-3)
    squares = np.linalg.eigvalsh(rows)[3:] / atoms.get_masses()[0]
    return np.sqrt(squares) * 1e3 * units.fs / (2 * np.pi)


def test_a_vacancys_barrier_is_right_and_is_reported(default_calibration):
    vacancy, saddle = (CUBE * 8)[1:], (CUBE * 8)[1:]
    saddle.positions[0] /= 2  # symmetry keeps it there
    with both(default_calibration, vacancy) as potentials:
        found = [[relaxed(p, atoms) for atoms in (vacancy, saddle)] for p in potentials]
    ours, right = (top.energy - bottom.energy for bottom, top in found)
    assert ours == pytest.approx(right, abs=0.01)
    assert np.count_nonzero(found[0][1].switching < 1) <= 650
    reported = probes_of(default_calibration)["barrier"]
    assert (reported["energy"], reported["precise"]) == pytest.approx((ours, right), abs=0.005)


def logarithms(potential, atoms):
    """Return Σ ln ω of the stable modes. The cube's symmetries about the origin spare most rows."""
    edge, x = atoms.cell[0, 0], atoms.positions
    tree, images = KDTree((x + 0.3) % edge, boxsize=edge), []
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        turn = np.eye(3)[list(order)] * signs
        misses, targets = tree.query((x @ turn.T + 0.3) % edge)
        if misses.max() < 0.02:
            images.append((turn, targets))
    start, hessian = potential.compute(x, atoms.cell).forces, np.zeros((len(x), 3, len(x), 3))
    for atom in np.unique(np.min([targets for _, targets in images], axis=0)):
        moves = 1e-4 * np.eye(3)[:, None] * (np.arange(len(x)) == atom)[:, None]
        rows = [(start - potential.compute(x + m, atoms.cell).forces) / 1e-4 for m in moves]
        for turn, targets in images:
            hessian[targets[atom]][:, targets] = np.tensordot(turn, rows @ turn.T, 1)
    hessian = hessian.reshape(x.size, -1)
    squares = np.linalg.eigvalsh((hessian + hessian.T) / 2)
    return np.log(squares[squares > 1e-3]).sum() / 2


def test_a_vacancy_has_the_entropy_of_the_precise_model(default_calibration):
    sums = []
    for atoms in CUBE * 6, (CUBE * 6)[1:]:
        with both(default_calibration, atoms) as potentials:
            sums.append([logarithms(p, at_rest(p, atoms)) for p in potentials])
    ours, right = np.multiply(sums[0], 862 / 863) - sums[1]
    assert right == pytest.approx(2.8, abs=0.1)
    assert ours == pytest.approx(right, abs=0.25)


def test_the_fast_crystal_has_the_phonons_of_the_precise_one(default_calibration):
    with both(default_calibration, atoms := CUBE * 4) as potentials:
        ours, right = (frequencies(potential, atoms) for potential in potentials)
    assert np.abs(ours - right).max() < 0.02 * right.max()
    reported = probes_of(default_calibration)["phonons"]
    assert reported["highest"] == pytest.approx(right.max(), rel=0.005)
    assert reported["error"] == pytest.approx(np.abs(ours - right).max(), abs=0.02)


def test_a_cold_set_up_pays_for_no_disorder_and_claims_no_melting_point(default_calibration):
    config = tomllib.loads((default_calibration / "apserver.toml").read_text())
    assert "disorder" not in config["switching"]
    probes = probes_of(default_calibration)
    assert probes["melting"] is None
    assert probes["temperature"] < 2000


def langevin(potential, atoms, kelvin, steps, random):
    step, spread = 4 * units.fs, np.sqrt(units.kB * kelvin / atoms.get_masses()[0])
    velocities = spread * random.normal(size=atoms.positions.shape)
    for _ in range(steps):
        forces = potential.compute(atoms.positions, atoms.cell, descriptor=False).forces
        velocities = 0.98 * velocities + 0.199 * spread * random.normal(size=velocities.shape)
        velocities += step * forces / atoms.get_masses()[0]
        atoms.positions += step * velocities


def test_near_melting_a_melt_is_precise_and_the_crystal_fast(tmp_path):
    crystal, melt = (bulk("Cu", a=a, cubic=True) * 5 for a in (3.7, 3.77))
    folder, random = (
        calibrate(tmp_path, crystal, CU_EAM, "--no-eam", kelvin=1250),
        np.random.default_rng(0),
    )
    with both(folder, crystal) as (mixed, precise):
        langevin(precise, crystal, 1250, 400, random)
        langevin(precise, melt, 2800, 400, random)
        langevin(precise, melt, 1250, 400, random)
        of_crystal, of_melt = (
            mixed.compute(a.positions, a.cell).switching for a in (crystal, melt)
        )
        # A pocket of that melt, as a cascade leaves it.
        melt.set_cell(crystal.cell, scale_atoms=True)
        melt.wrap()
        inner, outer = (np.linalg.norm(a.positions - 9.25, axis=1) for a in (melt, crystal))
        pocket = melt[inner < 6] + crystal[outer > 7.5]
    with both(folder, pocket) as (mixed, _):
        of_pocket = mixed.compute(pocket.positions, pocket.cell).switching
    assert not of_pocket[: np.count_nonzero(inner < 6)].any()
    assert of_crystal.mean() > 0.97
    assert not of_melt.any()
    melting = probes_of(folder)["melting"]
    assert abs(melting["shift"]) < 10
    assert 0 < melting["uncertainty"] < 5


def test_a_vacancy_that_heat_hides_has_its_energy_all_the_same(tmp_path):
    crystal = bulk("Cu", a=3.6309, cubic=True) * 7
    folder = calibrate(tmp_path, crystal, CU_ACE, "--no-eam", "--seed", 1, kelvin=900)
    energies = []
    for atoms in crystal, crystal[1:]:
        with both(folder, atoms) as potentials:
            results = [relaxed(potential, atoms) for potential in potentials]
        energies.append(np.array([each.energy for each in results]) / len(atoms))
    assert results[0].switching.min() > 0.5
    ours, right = len(atoms) * (energies[1] - energies[0])
    assert ours == pytest.approx(right, abs=0.015)


def test_a_crystal_that_is_not_cubic_gets_its_own_parameters_and_sites(tmp_path):
    cell = Atoms("NiAl", scaled_positions=[[0, 0, 0], [0.5] * 3], cell=[2.87] * 3, pbc=True)
    cell = cell * (1, 1, 2)
    cell.symbols[3] = "Ni"  # Ni₃Al in layers, which is tetragonal on the sites of bcc
    eam = WHEEL / "NiAlH_jea.eam.alloy"
    config = write_config(tmp_path, cell * (6, 6, 3), eam, eam, lattice="bcc")
    done = command("check", config)
    assert done.returncode == 0, done.stderr
    assert "Lattice parameters (P4/mmm)" in done.stdout
    assert " Å, c = " in done.stdout
    assert "A vacancy on the Al site 1" in done.stdout
    assert "mean atoms" in done.stdout
