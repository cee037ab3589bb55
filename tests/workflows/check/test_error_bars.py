"""What `check` says of a result on the user's own frames."""

import json
import shutil

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from support import oracles
from support.processes import apserver as command
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, rattled, write_config
from support.triplets import write_learnt_novelty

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


def test_a_set_up_without_a_reference_takes_frames_with_any_atoms(tmp_path):
    """LAMMPS builds its atoms in another order, and a study swaps or removes some."""
    crystal = bulk("Ni", a=3.57, cubic=True)
    crystal.symbols[0] = "Al"
    crystal *= 4
    write_learnt_novelty(tmp_path / "novelty.json", crystal)
    ase.io.write(tmp_path / "structure.extxyz", crystal)
    (config := tmp_path / "apserver.toml").write_text(
        f'structure = "structure.extxyz"\n[fast]\nfile = "{WHEEL / "NiAlH_jea.eam.fs"}"\n'
        f'[precise]\nfile = "{WHEEL / "NiAlH_jea.eam.alloy"}"\n[switching]\n'
        'descriptor = "novelty"\nnovelty = "novelty.json"\naggregate = "peak"\n'
        "g_lo = 1.0\ng_hi = 3.0\nd_lo = 0.04\nd_hi = 0.45\nr_hi = 5.0\n"
    )
    swapped = rattled(crystal, 0.02)
    swapped.numbers[:2] = swapped.numbers[1::-1].copy()
    frames = [rattled(crystal, 0.02)[::-1], swapped, rattled(crystal, 0.02)[2:]]
    energies = []
    for only in None, "precise":
        with apserver.load(config, cores=1, only=only) as potential:
            energies.append(
                [potential.compute(f.positions, f.cell, numbers=f.numbers).energy for f in frames]
            )
    ours, right = np.array(energies)
    shares = np.array([len(each) for each in frames]) / len(crystal)

    text, found = checked(config, frames)
    assert found["frames"] == 3 and "left out" not in text
    np.testing.assert_allclose(
        found["convergence"]["precise"], (right - shares * right[0])[1:], atol=1e-7
    )
    own = (ours - shares * ours[0])[1:]
    np.testing.assert_allclose(found["convergence"]["trials"][0]["differences"], own, atol=1e-7)
    assert all(f"{each:.4f}" in text for each in own)

    found, gaps = checked(config, frames, "--temperature", 300)[1]["free_energy"], right - ours
    assert found["correction"] == pytest.approx(
        gaps.mean() - gaps.var() / (600 * units.kB), abs=1e-7
    )

    done = command("eval", config, tmp_path / "frames.traj", "-o", out := tmp_path / "out.extxyz")
    assert done.returncode == 0, done.stderr
    assert [f.get_potential_energy() for f in ase.io.read(out, ":")] == pytest.approx(ours)


def test_one_hot_atom_is_no_defect_but_a_vacancy_is(tmp_path):
    config = write_config(tmp_path, hot := copper(4, 0), d_lo=50.0, d_hi=60.0)
    hot.positions[0, 0] += 0.35  # which gives it a centrosymmetry of 2.9 Å²
    assert "defect atoms stay fast" not in checked(config, [hot])[0]
    config = write_config(tmp_path, hot[:-1], d_lo=50.0, d_hi=60.0)
    assert "defect atoms stay fast" in checked(config, [hot[:-1]])[0]
