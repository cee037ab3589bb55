"""Each remedy that a warning gives is followed, and mends its cause."""

import json
import re

import ase.io
import ase.neighborlist
import numpy as np
import pytest
from ase.build import bulk
from support.calibration import calibrate
from support.processes import apserver as command
from support.systems import CU_EAM, WHEEL, copper, rattled, slab, write_config

import apserver

pytestmark = pytest.mark.slow
OTHER_EAM = WHEEL / "Cu_zhou.eam.alloy"


def findings(config, *options):
    done = command("check", config, *options, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def said(config, part, *options):
    return [each for each in findings(config, *options, "--no-probes")["warnings"] if part in each]


def edit(config, old, new):
    text, count = re.subn(old, new, config.read_text())
    assert count == 1
    config.write_text(text)


def half_molten():
    """The melt is a random packing, pushed apart."""
    atoms, random = copper((5, 5, 20), 0.07), np.random.default_rng(0)
    is_melt = atoms.positions[:, 2] > 36
    atoms.positions[is_melt] += random.normal(0, 0.8, (is_melt.sum(), 3))
    for _ in range(40):
        i, bonds, r = ase.neighborlist.neighbor_list("iDd", atoms, 2.35)
        np.add.at(atoms.positions, i, (-0.4 * is_melt[i] * (2.35 / r - 1))[:, None] * bonds)
    return atoms, is_melt


def test_the_thresholds_that_it_advises_leave_a_melt_precise(tmp_path):
    atoms, is_melt = half_molten()
    config = write_config(tmp_path, atoms, CU_EAM, OTHER_EAM, d_lo=0.2, d_hi=1.2)
    (warning,) = said(config, "of the bulk is not fast")
    for key, value in re.findall(r"(d_\w\w) = ([\d.]+\d)", warning):
        edit(config, f"{key} = .*", f"{key} = {value}")
    assert not said(config, "of the bulk is not fast")
    with apserver.load(config) as potential:
        switch = potential.compute(atoms.positions, atoms.cell).switching
    assert switch[is_melt].mean() < 0.05
    assert switch[np.abs(atoms.positions[:, 2] - 18) < 8].min() == 1


def test_the_remedies_for_a_hand_made_configuration(tmp_path):
    small = slab((3, 3, 7), 0.002)
    small.set_cell(small.cell * 1.06, scale_atoms=True)
    keys = {"nonconservative": "no-gradient", "d_lo": 0.3, "d_hi": 0.6}
    config = write_config(tmp_path, small, CU_EAM, OTHER_EAM, offset=0.5, **keys)
    text = " ".join(said(config, ""))
    causes = "energy gap of", "does not conserve energy", "the structure's lattice constant is"
    assert all(cause in text for cause in causes)
    edit(config, "offset = .*", "offset = " + re.search(r"energy_offset = (\{.*?\})", text)[1])
    edit(config, "nonconservative = .*", "")
    assert not any(cause in " ".join(said(config, "")) for cause in causes[:2])
    scale = float(re.search(r"EAM's ([\d.]+) Å", text)[1]) / (1.06 * 3.63)
    small.set_cell(small.cell * scale, scale_atoms=True)
    ase.io.write(tmp_path / "structure.extxyz", small)
    assert not said(config, causes[2])


def test_frames_with_right_forces_but_a_wrong_stress_or_energy_do_not_pass(tmp_path):
    config = write_config(tmp_path, cube := copper(3, 0), CU_EAM, OTHER_EAM)
    pressed = cube.copy()
    pressed.set_cell(cube.cell * 0.89, scale_atoms=True)
    ase.io.write(tmp_path / "frames.xyz", [cube, pressed])
    found, results = findings(config, tmp_path / "frames.xyz", "--no-probes"), []
    for only in "fast", "precise":
        with apserver.load(config, only=only) as potential:
            results.append([potential.compute(a.positions, a.cell) for a in (cube, pressed)])
    (a, b), (c, d) = results
    assert found["force_errors"]["fast"]["rms"] < 0.01
    stress = 160.218 * np.abs(b.virial - d.virial).max() / pressed.get_volume()
    assert found["stress"]["error"] == pytest.approx(stress, rel=1e-4)
    error = b.energy - a.energy - (d.energy - c.energy)
    assert found["energy_difference"]["error"] == pytest.approx(error, abs=1e-6)
    for part in "in frame 1, the stress is off", "in frame 1, the energy above frame 0 is off":
        assert part in " ".join(found["warnings"])


def test_calibrate_does_not_advise_itself_and_its_defaults_mend_what_it_names(
    copper_calibration, default_calibration
):
    paper, default = (
        json.loads((folder / "calibration.json").read_text())["structure"]
        for folder in (copper_calibration, default_calibration)
    )
    assert any("a vacancy of Cu stays fast" in each for each in paper["warnings"])
    assert "calibrate" not in " ".join(paper["warnings"] + default["warnings"])
    assert not [each for each in default["warnings"] if "--only precise" not in each]
    probes = default["probes"]
    assert probes["vacancies"][0]["precise"] == pytest.approx(1.13, abs=0.02)
    assert min(probes["strains"].values()) >= 0.06
    assert 300 <= probes["fast_temperature"] < 900 <= probes["temperature"]


@pytest.mark.slow
def test_the_frames_that_the_audit_saves_mend_the_set_up(tmp_path, caplog):
    """A hand-made set-up misses a vacancy; then that, and every other cause, is gone."""
    atoms = rattled(bulk("Cu", a=3.615, cubic=True) * 10, 0.002)[1:]
    config = write_config(tmp_path / "own", atoms, OTHER_EAM, CU_EAM, r_lo=11.0, r_hi=12.0)
    before = " ".join(findings(config)["warnings"])
    for cause in "defect atoms stay fast", "a vacancy of Cu stays fast", "slip on the easiest":
        assert cause in before
    with apserver.load(config) as potential:
        potential.compute(atoms.positions, atoms.cell)
    saved = re.search(r"audit, request 1: .* --frames (\S+)\.\n", caplog.text)[1]
    assert len(ase.io.read(saved)) < len(atoms)

    config = calibrate(tmp_path, atoms, CU_EAM, "--frames", saved) / "apserver.toml"
    caplog.clear()
    with apserver.load(config) as potential:
        potential.compute(atoms.positions, atoms.cell)
        assert potential._system.run.audit.latest.excess < 1
    assert not caplog.text
    assert not [each for each in findings(config)["warnings"] if "--only precise" not in each]
