"""What `check` says of a result on the user's own frames."""

import json
import shutil

import ase.io
import numpy as np
import pytest
from ase import units
from support import oracles
from support.processes import apserver as command
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, rattled, write_config

import apserver

pytestmark = pytest.mark.slow


def checked(config, frames, *options):
    ase.io.write(path := config.with_name("frames.traj"), frames)
    done = [
        command("check", config, path, "--no-probes", *options, *more) for more in ([], ["--json"])
    ]
    assert done[0].returncode == 0, done[0].stderr
    return done[0].stdout, json.loads(done[1].stdout)


def test_the_radius_that_it_names_gives_a_saddle_its_energy(default_calibration, tmp_path):
    config = shutil.copytree(default_calibration, tmp_path / "run") / "apserver.toml"
    ase.io.write(config.with_name("structure.extxyz"), perfect := copper(7, 0))
    config.write_text(config.read_text().replace("r_hi =", "r_hi = 6.0 #"))
    saddle = perfect.copy()
    saddle.positions[1] /= 2
    text, found = checked(config, frames := [perfect, perfect[1:], saddle[1:]])
    found, right = found["convergence"], [oracles.pyace_results(CU_ACE, f)[0].sum() for f in frames]
    share = 1 - 1 / len(perfect)
    np.testing.assert_allclose(found["precise"], np.array(right[1:]) - share * right[0], atol=1e-5)
    assert abs(found["trials"][0]["error"]) > 0.02 and f"r_hi = {found['enough']:g} keeps" in text

    config.write_text(config.read_text().replace("r_hi =", f"r_hi = {found['enough']} #"))
    with apserver.load(config, cores=1) as potential:
        own = [potential.compute(f.positions, f.cell, numbers=f.numbers).energy for f in frames]
    assert own[2] - share * own[0] == pytest.approx(found["precise"][1], abs=found["allowed"])


@pytest.mark.parametrize(("kelvin", "overlaps"), [(3000, True), (5, False)])
def test_the_free_energy_is_zwanzigs_or_says_that_it_cannot_be(tmp_path, kelvin, overlaps):
    models, blind = (CU_EAM, WHEEL / "Cu_zhou.eam.alloy"), {"d_lo": 50.0, "d_hi": 60.0}
    config = write_config(tmp_path, copper(2, 0), *models, **blind)
    frames, energies = [rattled(copper(2, 0), 0.08, seed) for seed in range(24)], []
    for only in "precise", "fast":
        with apserver.load(config, cores=1, only=only) as potential:
            energies.append([potential.compute(f.positions, f.cell).energy for f in frames])
    text, found = checked(config, frames, "--temperature", kelvin)
    found, gaps, kt = found["free_energy"], np.subtract(*energies), units.kB * kelvin
    assert found["overlaps"] == overlaps == ("overlap too little" not in text)
    if overlaps:
        assert found["correction"] == pytest.approx(-kt * np.log(np.mean(np.exp(-gaps / kt))))
        assert 0.5 < found["uncertainty"] / (gaps.std() / len(gaps) ** 0.5) < 2
    else:
        assert found["correction"] == pytest.approx(gaps.mean() - gaps.var() / (2 * kt))
