"""A remedy is given only where it helps. Each is followed here, and withheld elsewhere."""

import json
import re
import shutil

import ase.io
import numpy as np
import pytest
from ase import Atom, Atoms
from ase.build import bulk
from support.calibration import calibrate
from support.systems import CU_EAM, WHEEL, copper, fixed, rattled, slab, write_config
from support.triplets import write_novelty, write_triplets

import apserver
from apserver.accuracy.tolerances import AuditKeys, Calibration, tolerances_of

OTHER_EAM, NO_AUDIT = WHEEL / "Cu_zhou.eam.alloy", '[audit]\nmode = "off"\n'


@pytest.fixture
def said(caplog):
    def warnings_of(config, *frames):
        caplog.clear()
        with apserver.load(config, cores=1) as potential:
            for atoms in frames:
                potential.compute(atoms.positions, atoms.cell, numbers=atoms.numbers)
        return "\n".join(r.getMessage() for r in caplog.records if r.levelname == "WARNING")

    return warnings_of


@pytest.fixture
def default(default_calibration, tmp_path):
    return shutil.copytree(default_calibration, tmp_path / "run") / "apserver.toml"


def follow(config, warning):
    """Set each key as the warning says."""
    keys = re.findall(r"(?:set|and) (\w+) = (\{.*?\}|[\d.]*\d)", warning)
    assert keys, warning
    for key, value in keys:
        text, count = re.subn(f"(?m)^{key} = .*", f"{key} = {value}", config.read_text())
        assert count == 1
        config.write_text(text)


def results(config, atoms):
    """Return the mixed result, and the precise one."""
    for only in None, "precise":
        with apserver.load(config, cores=1, only=only) as potential:
            yield potential.compute(atoms.positions, atoms.cell, numbers=atoms.numbers)


def force_error(config, atoms):
    mixed, precise = results(config, atoms)
    return np.abs(mixed.forces - precise.forces).max()


def test_an_offset_is_advised_for_bulk_and_lowers_the_error(tmp_path, said):
    config = write_config(tmp_path, atoms := slab(), CU_EAM, OTHER_EAM, 0.5, tail=NO_AUDIT)
    before = force_error(config, atoms)
    follow(config, said(config))
    assert not said(config) and force_error(config, atoms) < 0.3 * before


def open_copper(size):
    atoms = copper(size, 0)
    atoms.pbc = [count > 2 for count in size]
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize("atoms", [open_copper((4, 4, 2)), open_copper((2, 2, 2)), Atoms("Cu")])
def test_a_structure_without_bulk_draws_no_offset(default, said, atoms):
    ase.io.write(default.with_name("structure.extxyz"), atoms)
    assert not said(default)


@pytest.mark.slow
def test_an_automatic_offset_without_bulk_is_taken_back(default, said):
    ase.io.write(default.with_name("structure.extxyz"), open_copper((4, 4, 2)))
    default.write_text(re.sub("energy_offset = .*", 'energy_offset = "auto"', default.read_text()))
    thick = copper((4, 4, 14))
    thick.pbc[2] = False
    before = force_error(default, thick)
    follow(default, said(default).replace("Set", "set"))
    assert force_error(default, thick) < 0.3 * before


@pytest.mark.slow
def test_a_radius_is_advised_after_a_trial_and_mends_a_vacancy(default, said):
    ase.io.write(default.with_name("structure.extxyz"), crystal := copper(8, 0))
    vacancy = crystal[1:]
    assert not said(default, vacancy)
    follow(default, "set r_hi = 4.0")
    warning = said(default, vacancy)
    assert "in a trial on this frame" in warning

    def error():
        (a, b), (c, d) = results(default, vacancy), results(default, crystal)
        return abs(a.energy - b.energy - (c.energy - d.energy) * len(vacancy) / len(crystal))

    before = error()
    follow(default, warning)
    assert error() < 0.6 * before


@pytest.mark.slow
def test_thresholds_are_advised_after_a_trial_and_show_a_defect(default, said):
    ase.io.write(default.with_name("structure.extxyz"), crystal := copper(7, 0))
    follow(default, "set g_lo = 3.6 and g_hi = 7.0")
    before = force_error(default, vacancy := crystal[1:])
    warning = said(default, vacancy)
    assert "in a trial on this frame" in warning
    follow(default, warning)
    assert force_error(default, vacancy) < 0.6 * before


@pytest.mark.slow
def test_held_atoms_are_to_switch_only_if_a_trial_shows_that_it_helps(default, said):
    ase.io.write(default.with_name("structure.extxyz"), atoms := open_copper((4, 4, 8)))
    free = default.read_text()
    default.write_text(free + fixed('species = "Cu"', 1.0))
    atoms += Atom("Cu", (1.815, 5.445, 12.7))
    assert "Let them switch" in said(default, atoms)
    default.write_text(free)
    assert not said(default, atoms)


@pytest.mark.slow
def test_a_run_that_turns_precise_is_told_but_not_one_that_only_passes_through(default, said):
    ase.io.write(default.with_name("structure.extxyz"), copper(3, 0))
    hot, cool = copper(3, 0.17), copper(3, 0.03)
    assert not said(default, *[hot] * 100, cool, *[hot] * 100)
    warning = said(default, *[hot] * 150)
    assert "100%" in warning and "temperature of 300 K" in warning and "--only precise" in warning


@pytest.mark.slow
def test_heat_is_named_only_in_a_hot_run_and_calibrating_for_it_helps(default, said, tmp_path):
    ase.io.write(default.with_name("structure.extxyz"), copper(4, 0))
    follow(default, "set g_lo = 4.5 and g_hi = 12")  # so that hot atoms stay fast
    default.write_text(default.read_text() + "[audit]\nbulk_force = 0.001\n")
    warning = said(default, copper(4, 0.03))
    assert re.search(r"off by \d+ meV/Å, where they are \d+ meV/Å", warning)
    assert "temperature" not in warning and "tolerance" not in warning
    assert "at this run's temperature" in said(default, hot := copper(4, 0.1))
    better = calibrate(tmp_path, copper(4, 0), WHEEL / "Cu-PBE-core-rep.ace", "--temperature", 1000)
    assert not said(better / "apserver.toml", copper(4, 0.085))
    assert force_error(better / "apserver.toml", hot) < force_error(default, hot)


@pytest.mark.slow
@pytest.mark.parametrize("slip", ["d_hi = 45", "g_hi = 29", "g_lo = 0.092", "d_lo = 0.004"])
def test_a_mistyped_threshold_is_named(default, said, slip):
    assert not said(default)
    follow(default, f"set {slip}")
    assert f"switching.{slip.replace('=', 'is')}, where the calibration chose" in said(default)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["novelty.json", "calibration.json", "apserver.toml"])
def test_files_of_different_calibrations_are_named(default, said, name):
    path = default.with_name(name)
    if name == "apserver.toml":
        path.write_text(path.read_text().replace("Cu-PBE-core-rep.ace", "Cu_zhou.eam.alloy"))
    else:
        stored = json.loads(path.read_text())
        key = "cutoff" if name == "novelty.json" else "temperature"
        path.write_text(json.dumps(stored | {key: 1.01 * stored[key]}))
    assert "Use the files of one calibration together" in said(default)


def test_a_poor_fit_earns_no_wider_limits():
    poor = Calibration("apserver calibration", bulk_force_error=100.0, bulk_force=424.0)
    assert tolerances_of(AuditKeys(), poor).bulk_force < 0.16 * 0.424


def nickel_alone(folder, **keys):
    """The fast model and the descriptor know nickel, and the precise model aluminium too."""
    crystal = bulk("Ni", a=3.52, cubic=True) * 5
    fast, precise = write_triplets(folder / "fast.json", ["Ni"]), WHEEL / "NiAlH_jea.eam.alloy"
    novelty = str(write_novelty(folder / "novelty.json", ["Ni"]))
    keys = {
        "descriptor": "novelty",
        "novelty": novelty,
        "aggregate": "peak",
        "lattice": None,
    } | keys
    keys |= {"g_lo": 200.0, "g_hi": 300.0, "d_lo": 0.04, "d_hi": 0.45, "r_lo": 0.0}
    config = write_config(folder, crystal, fast, precise, 0.0, tail=NO_AUDIT, **keys)
    return config, [rattled(crystal + Atom("Al", (1.76, 0, 0)), 0.08, seed) for seed in range(6)]


def test_an_element_that_the_fast_model_lacks_is_taken_in_every_frame(tmp_path, said):
    config, frames = nickel_alone(tmp_path, r_hi=6.0)
    assert "Al" not in said(config, *frames)


def test_or_it_is_refused_with_a_radius_that_serves(tmp_path, said):
    config, frames = nickel_alone(tmp_path, r_hi=4.0)
    with pytest.raises(apserver.InputError, match="no parameters for Al") as refusal:
        said(config, frames[0])
    follow(config, str(refusal.value))
    assert "Al" not in said(config, *frames)
