"""`apserver calibrate` as a user runs it, judged by pyace and LAMMPS."""

import json
import subprocess

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.geometry import find_mic
from ase.md.langevin import Langevin
from ase.mep import NEB
from ase.neighborlist import neighbor_list
from ase.optimize import FIRE
from support import oracles
from support.calibration import calibrate
from support.made_up import write_alloy_ace
from support.processes import apserver as command
from support.processes import program
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, rattled

import apserver
from apserver.ase import InProcessCalculator
from apserver.models.eam.reader import read_eam
from apserver.setup.config import read_config

pytestmark = pytest.mark.slow


def rms(values):
    return 1e3 * np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def folder(copper_calibration):
    return copper_calibration


@pytest.fixture(scope="module")
def thermal(folder):
    """The potential, and a frame from ASE's own thermostat."""
    atoms = ase.io.read(folder / "structure.extxyz")
    with InProcessCalculator(folder / "apserver.toml") as atoms.calc:
        random = np.random.default_rng(1)
        keys = {"temperature_K": 300, "friction": 0.02 / units.fs, "rng": random, "fixcm": False}
        Langevin(atoms, 5 * units.fs, **keys).run(150)
    with apserver.load(folder / "apserver.toml") as potential:
        yield potential, atoms.copy()


def test_copper_meets_its_errors_on_a_frame_from_elsewhere(folder, thermal):
    potential, atoms = thermal
    result = potential.compute(atoms.positions, atoms.cell[:])
    errors = result.forces - oracles.pyace_results(CU_ACE, atoms)[1]
    seam = (result.switching > 0) & (result.switching < 1)
    i, j = neighbor_list("ij", atoms, 2.5)
    seam[j[seam[i]]] = True
    depth = np.abs(atoms.positions[:, 2] - atoms.positions[:, 2].mean())
    assert (result.switching[depth < 7] == 1).all()
    assert not result.switching[depth > 14.5].any()
    assert rms(errors[depth < 7]) < 12
    assert rms(errors[seam]) < 20
    report = json.loads((folder / "calibration.json").read_text())
    assert report["bulk_force_error"] == pytest.approx(rms(errors[depth < 7]), rel=0.25)
    assert (folder / "calibration.png").read_bytes().startswith(b"\x89PNG")


def test_the_seam_term_conserves_energy_as_well_as_without(folder, thermal):
    potential, atoms = thermal
    bare = folder / "bare.toml"
    bare.write_text((folder / "apserver.toml").read_text().replace('seam = "seam.json"', ""))
    with apserver.load(bare) as without:
        swings = [oracles.energy_swing(each, atoms, 1.0, 100) for each in (potential, without)]
    assert swings[0] < 1.2 * swings[1] < 1e-5 * len(atoms)


def test_lammps_finds_the_lattice_and_elastic_constants_of_pyace_in_the_file(folder, tmp_path):
    def constants(virial_of):
        def stress(strain):
            atoms = bulk("Cu", a=3.631, cubic=True) * 2
            atoms.set_cell(atoms.cell[:] @ (np.eye(3) + strain), scale_atoms=True)
            return -virial_of(atoms) / atoms.get_volume()

        step = np.array([[2e-3, 0, 0], [0, 0, 0], [0, 2e-3, 0]])
        slopes = (stress(step) - stress(-step)) / 4e-3
        c11, c12, c44 = slopes[0, 0], slopes[1, 1], slopes[1, 2]
        return 3.631 * (1 - stress(0 * step)[0, 0] / (c11 + 2 * c12)), c11, c12, c44

    fast = constants(
        lambda atoms: oracles.lammps_results(tmp_path, atoms, "eam/fs", folder / "fast.eam.fs")[2]
    )
    precise = constants(lambda atoms: oracles.pyace_results(CU_ACE, atoms)[2])
    assert fast[0] == pytest.approx(precise[0], rel=1e-3)
    assert fast[1:] == pytest.approx(precise[1:], rel=0.05)


def test_the_file_ends_smoothly_and_repels(folder):
    file = read_eam(folder / "fast.eam.fs")
    r = file.distance_step * np.arange(file.pair.shape[-1])
    for table in (file.pair[0, 0], file.density[0, 0]):
        assert np.abs(table[-3:]).max() < 1e-6  # so its slope and curvature vanish too
    close = (r > 0.2) & (r < 2.1)
    rho = file.density_step * np.arange(file.embedding.shape[1])
    dimer = (
        2 * np.interp(file.density[0, 0], rho, file.embedding[0])[close]
        + file.pair[0, 0][close] / r[close]
    )
    assert (np.diff(dimer) < 0).all()
    assert dimer[0] > 1000


def test_lammps_keeps_the_crystal_at_twice_the_temperature(folder, tmp_path):
    script = f"""units metal
        lattice fcc 3.66
        region box block 0 5 0 5 0 5
        create_box 1 box
        create_atoms 1 box
        pair_style eam/fs
        pair_coeff * * {folder / "fast.eam.fs"} Cu
        velocity all create 1200 1 mom yes
        fix 1 all nvt temp 600 600 0.1
        compute moved all msd
        thermo_style custom step c_moved[4]
        timestep 0.004
        run 1500
        print "$(c_moved[4])" file moved
    """
    subprocess.run(
        [program("lmp"), "-log", "none"],
        input=script,
        text=True,
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    assert 0.01 < float((tmp_path / "moved").read_text()) < 0.1  # Å²


@pytest.fixture(scope="module")
def vacancy(vacancy_calibration):
    return vacancy_calibration, ase.io.read(vacancy_calibration / "structure.extxyz"), np.zeros(3)


def test_a_vacancy_gets_moments_and_a_halo_and_the_users_eam_is_kept(folder, vacancy):
    out, atoms, site = vacancy
    config = read_config(out / "apserver.toml")
    assert (config.switching.parts[0].name, config.switching.aggregate) == ("moments", "halo")
    assert (out / config.fast.file).read_bytes() == (folder / "fast.eam.fs").read_bytes()
    warm = rattled(atoms, 0.06)
    with apserver.load(out / "apserver.toml") as potential:
        result = potential.compute(warm.positions, warm.cell[:])
    beside = find_mic(atoms.positions - site, atoms.cell)[1] < 3
    assert not result.switching[beside].any()
    assert np.count_nonzero(result.switching < 1) < 0.05 * 16_000
    assert rms((result.forces - oracles.pyace_results(CU_ACE, warm)[1])[beside]) < 10


def test_the_vacancy_migrates_over_the_barrier_of_all_ace(vacancy):
    """The hop is symmetric, so one image finds the saddle."""
    out, atoms, site = vacancy
    precise = out / "precise.toml"
    precise.write_text(
        (out / "apserver.toml").read_text() + '[[switching.fixed]]\nspecies = "Cu"\nvalue = 0\n'
    )
    images, barriers = [atoms.copy() for _ in range(3)], []
    images[1].positions[0], images[2].positions[0] = (atoms.positions[0] + site) / 2, site
    for config in (out / "apserver.toml", precise):
        with InProcessCalculator(config) as calculator:
            for image in images:
                image.calc = calculator
            for end in images[::2]:
                FIRE(end, logfile=None).run(0.01, 100)
            band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
            FIRE(band, logfile=None).run(0.01, 100)
            barriers.append(images[1].get_potential_energy() - images[0].get_potential_energy())
    assert barriers[0] == pytest.approx(barriers[1], abs=0.02)
    assert 0.6 < barriers[1] < 0.9


@pytest.mark.slow
def test_an_ordered_alloy_is_fitted_repeatably_for_lammps_too(tmp_path):
    precise = write_alloy_ace(tmp_path / "alloy.yace")
    atoms = bulk("Ni", a=3.93, cubic=True)
    atoms.symbols[0] = "Al"
    atoms *= (3, 3, 10)
    atoms.center(vacuum=8.0, axis=2)
    outputs = []
    for name, cores in (("one", 1), ("two", 2)):
        (tmp_path / name).mkdir()
        options = (
            "--cores",
            cores,
            "--cutoff",
            5.0,
            "--descriptor",
            "moments",
            "--descriptor",
            "strain",
        )
        outputs.append(calibrate(tmp_path / name, atoms, precise, *options))
    for name in ("apserver.toml", "fast.eam.fs", "seam.json"):
        assert (outputs[0] / name).read_bytes() == (outputs[1] / name).read_bytes()
    warm = rattled(atoms, 0.05)
    expected = oracles.pyace_results(precise, warm)[1]
    with apserver.load(outputs[0] / "apserver.toml") as potential:
        result = potential.compute(warm.positions, warm.cell[:])
    assert {0.0, 1.0} <= set(result.switching)
    assert rms(result.forces - expected) < 0.05 * rms(expected)
    fast = oracles.lammps_results(tmp_path, warm, "eam/fs", outputs[0] / "fast.eam.fs")[1]
    deep = np.abs(warm.positions[:, 2] - warm.positions[:, 2].mean()) < 6
    assert rms((fast - expected)[deep]) < 0.05 * rms(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--temperature", "-5"], "--temperature is -5"),
        (["--lattice", "hcp"], "--lattice is 'hcp'"),
        (["--lattice", "bcc"], "no atom in perfect bcc"),
        (["--precise", "absent.yace"], "--precise is 'absent.yace'"),
        (["--species", "He"], "--species has 'He'"),
        (["--fast", WHEEL / "W_zhou.eam.alloy"], "no element of"),
        (["--fast", CU_EAM, "--cutoff", "5"], "Drop one"),
        (["--lattice-constant", "2.9"], "no lattice constant within 12% of 2.900"),
        (["-o", "kept"], "apserver.toml exists"),
    ],
)
def test_bad_requests_are_named_and_leave_nothing(tmp_path, options, message):
    ase.io.write(tmp_path / "start.xyz", copper(3))
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept" / "apserver.toml").write_text("mine")
    given = "start.xyz", "--precise", CU_ACE, "--temperature", 300, "-o", "out"
    done = command("calibrate", *given, *options, cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        "apserver.toml",
        "kept",
        "start.xyz",
    ]
    assert (tmp_path / "kept" / "apserver.toml").read_text() == "mine"
