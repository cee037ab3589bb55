"""`apserver check`, and the same warnings from a running potential."""

import json

import ase.io
import numpy as np
import pytest
from support import oracles
from support.processes import apserver as command
from support.systems import CU_ACE, copper, rattled, slab, stored, write_config

import apserver


def with_vacancy():
    atoms = copper(6)
    del atoms[0]
    return atoms


@pytest.mark.slow
def test_check_measures_what_pyace_does_and_names_the_faults_of_a_published_pair(tmp_path):
    config = write_config(tmp_path, slab(), offset=0.0)
    good = rattled(stored(config), 0.02, seed=3)
    shuffled, bohr = good[np.random.default_rng(0).permutation(len(good))], good.copy()
    bohr.set_cell(good.cell[:] / 0.529177, scale_atoms=True)
    ase.io.write(tmp_path / "frames.xyz", [good, shuffled, bohr])
    done = command("check", config, tmp_path / "frames.xyz", "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)

    with apserver.load(config) as potential:
        result = potential.compute(good.positions, good.cell[:])
    errors = 1e3 * (result.forces - oracles.pyace_results(CU_ACE, good)[1])
    for name, members in (("fast", result.switching == 1), ("precise", result.switching == 0)):
        expected = np.sqrt(np.mean(errors[members] ** 2))
        assert found["force_errors"][name]["rms"] == pytest.approx(expected, rel=1e-4)
    assert found["frames"] == 1
    assert found["force_errors"]["defect"]["atoms"] == 36  # the two outer layers
    assert found["force_derivative_error"] < 1e-6
    assert found["energy_gaps"]["Cu"] == pytest.approx(0.16, abs=0.02)
    assert found["lattice"]["fast"] == pytest.approx(3.615, abs=1e-3)  # as Mishin et al. give it
    warnings = " ".join(found["warnings"])
    for part in (
        "frame 1: ",
        "atom order",
        "2 frame(s)",
        "energy gap",
        "seam",
        "lattice constants",
    ):
        assert part in warnings


@pytest.mark.slow
def test_check_warns_of_a_lone_vacancy_at_a_wide_radius(tmp_path):
    done = command("check", write_config(tmp_path, with_vacancy(), r_lo=15.0, r_hi=16.0))
    assert done.returncode == 0, done.stderr
    assert "12 of 12 defect atoms stay fast" in done.stdout
    assert '"halo"' in done.stdout


@pytest.mark.parametrize(
    ("build", "keys", "message"),
    [
        (with_vacancy, {"r_lo": 15.0, "r_hi": 16.0}, "12 of 12 defect atoms stay fast"),
        (with_vacancy, {"descriptor": "moments", "d_lo": 0.5}, "12 of 12 defect atoms stay fast"),
        (lambda: copper(4), {"d_lo": 0.1}, "100% of the bulk is not fast"),
    ],
)
def test_loading_warns_of_thresholds_that_do_not_suit(tmp_path, caplog, build, keys, message):
    apserver.load(write_config(tmp_path, build(), **keys), cores=1).close()
    assert message in caplog.text


@pytest.mark.parametrize("fault", [None, "atom order", "as for bohr"])
def test_a_request_that_does_not_fit_is_warned_of_once(tmp_path, caplog, fault):
    config = write_config(tmp_path, slab((4, 4, 7)), tail='[audit]\nmode = "off"')
    atoms = rattled(stored(config), 0.03, seed=5)
    atoms.wrap()
    positions, cell = atoms.positions, atoms.cell[:]
    if fault == "atom order":
        positions = np.random.default_rng(0).permutation(positions)
    elif fault:
        positions, cell = positions / 0.529177, cell / 0.529177
    with apserver.load(config, cores=1) as potential:
        for _ in range(3):
            potential.compute(positions, cell)
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert [fault in warning for warning in warnings if "bulk" not in warning] == [True] * bool(
        fault
    )
