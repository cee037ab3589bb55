"""Default set-ups of structures with surfaces and grain boundaries, beside the precise model."""

import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from support.calibration import at_rest as resting
from support.calibration import both, calibrate, relaxed
from support.oracles import energy_swing
from support.systems import CU_ACE, CU_EAM, rattled

import apserver
from apserver.accuracy.invariants import Invariants
from apserver.accuracy.survey import Survey
from apserver.runtime.progress import Progress
from apserver.workflows.calibrate.request import CalibrationRequest
from apserver.workflows.calibrate.run import calibrate as calibrate_here
from apserver.workflows.calibrate.triplets import surface_probes

pytestmark = pytest.mark.slow

CUBE = bulk("Cu", a=3.631, cubic=True)


def film(size=(6, 6, 9), gap=20.0):
    atoms = CUBE * size
    atoms.cell[2, 2] += gap
    return atoms


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """This ACE moves tenths of an eV between the layers under a surface."""
    return calibrate(tmp_path_factory.mktemp("film"), film((5, 5, 12)), CU_ACE, "--no-eam")


def at_rest(folder, atoms):
    with both(folder, atoms) as potentials:
        results = [relaxed(potential, atoms) for potential in potentials]
    return np.array([each.energy for each in results]), results[0].switching


def test_a_warm_film_is_fast_and_right_and_draws_no_warning(folder):
    report = json.loads((folder / "calibration.json").read_text())
    assert report["surfaces"] == {"the (100) surface of fcc Cu": ""}
    assert report["structure"]["warnings"] == []
    errors = report["structure"]["force_errors"]["fast"]
    assert errors["atoms"] > 0.95 * 1200 and errors["rms"] < 20


def test_its_defects_are_precise_and_have_their_energies(folder):
    flat = film((6, 6, 13))
    top = int(flat.positions[:, 2].argmax())
    above = flat + flat[[top]]
    above.positions[-1] += 1.8155 * np.array([1, 0, 1])
    middle = int(np.abs(flat.positions[:, 2] - 23.6).argmin())  # its zone is all in the bulk
    whole, switch = at_rest(folder, flat)
    assert switch.min() == 1
    for atoms in above, *(flat[np.arange(len(flat)) != k] for k in (top, middle)):
        energies, switch = at_rest(folder, atoms)
        ours, right = energies - whole * len(atoms) / len(flat)
        assert switch.min() == 0
        assert ours == pytest.approx(right, abs=0.03)


@pytest.mark.parametrize("height", [16.3, 23.6], ids=["both faces", "one face"])
def test_a_vacancy_whose_seam_runs_through_a_surface_is_within_the_stated_limit(folder, height):
    flat = film()
    site = np.abs(flat.positions[:, 2] - height).argmin()
    hollow = flat[np.arange(len(flat)) != site]
    ours, right = at_rest(folder, hollow)[0] - at_rest(folder, flat)[0]
    assert ours == pytest.approx(right, abs=0.06)


def test_the_audit_takes_a_learnt_surface_for_ordinary(folder):
    atoms = rattled(film((6, 6, 14)), 0.03)
    with both(folder, atoms) as (mixed, _):
        mixture = mixed._system.mixture
        placed = mixture.place(atoms.positions, atoms.cell[:])
        kinds, switch = mixture.descriptors.kinds_at(placed).numbers, 1.0 * (placed.atoms >= 0)
        with_kinds, without = (
            Survey(Invariants(placed, 1, mixture.team), 1).candidates(placed, switch, each)
            for each in (kinds, 0 * kinds)
        )
    assert (with_kinds.is_defect.sum(), without.is_defect.sum() >= 2 * 72) == (0, True)


def test_a_crack_has_its_energy_at_any_opening(folder):
    atoms = film((1, 1, 10), 0.0)
    with both(folder, atoms) as potentials:
        cells = [atoms.cell + np.diag([0, 0, gap]) for gap in np.arange(0, 8, 0.25)]
        energies = np.array(
            [[p.compute(atoms.positions, c).energy for c in cells] for p in potentials]
        )
    ours, right = energies - energies[:, :1]
    assert ours[-1] == pytest.approx(right[-1], rel=0.01)
    assert np.abs(ours - right).max() < 0.05 * right[-1]


def test_a_surface_that_fails_its_probes_stays_precise(tmp_path, monkeypatch):
    monkeypatch.setattr(surface_probes, "OF_CRACK", 1e-9)
    film((4, 4, 8)).write(start := tmp_path / "start.xyz")
    request = CalibrationRequest(start, str(CU_EAM), 300, tmp_path / "out")
    report, _ = calibrate_here(request._replace(adds_eam=False, runs_probes=False), 1, Progress())
    assert "narrow crack is off" in report.surfaces["the (100) surface of fcc Cu"]
    assert at_rest(tmp_path / "out", film((4, 4, 8)))[1].min() == 0


def two_grains(edge=34.0):
    points, parts = (CUBE * 20).positions - 10 * 3.631, []
    for grain in range(2):
        turned = Rotation.random(random_state=grain).apply(points) + edge / 2
        is_inside = ((turned >= 0) & (turned < edge)).all(axis=1)
        parts.append(turned[is_inside] + [0, 0, grain * edge])
    points, box = np.vstack(parts), [edge, edge, 2 * edge]
    too_close = KDTree(points, boxsize=box).query_pairs(2.0, output_type="ndarray")[:, 1]
    points = np.delete(points, too_close, axis=0)
    return Atoms(["Cu"] * len(points), points, cell=box, pbc=True)


def test_grain_boundaries_may_be_held_fast_and_move(tmp_path):
    atoms = two_grains()
    folder = calibrate(tmp_path, atoms, CU_EAM, "--no-eam")
    held = json.loads((folder / "calibration.json").read_text())["held_fast"]
    assert held["is_stable"] and held["force_error"] < 100
    config = folder / "apserver.toml"
    with apserver.load(config, only="fast") as fast, both(folder, atoms) as (mixed, precise):
        warm = rattled(resting(fast, atoms), 0.05)
        ours, right = (p.compute(warm.positions, warm.cell).forces for p in (fast, precise))
        is_boundary = mixed.compute(warm.positions, warm.cell).switching == 0
        assert is_boundary.mean() > 0.3
        assert np.std((ours - right)[is_boundary]) < 0.1
        assert energy_swing(fast, warm, 3.0, 150) < 1e-4 * len(atoms)
