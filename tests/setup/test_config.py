"""Configurations as people type them. test_loading.py has more of the mistakes."""

import ase.io
import numpy as np
import pytest
from support.processes import apserver as run_apserver
from support.samples import CONFIG
from support.systems import WHEEL, stored

import apserver
from apserver import InputError
from apserver.setup.config import read_config


def edited(tmp_path, old, new):
    assert old in CONFIG
    (tmp_path / "a.toml").write_text(CONFIG.replace(old, new))
    return read_config(tmp_path / "a.toml")


def test_capitals_and_whole_numbers_are_taken(tmp_path):
    assert edited(tmp_path, "bcc", "BCC").switching.neighbours == 14
    assert edited(tmp_path, "12.0", "12") == edited(tmp_path, "12.0", "1.2e1")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("types", "type", "unknown key 'type'. Did you mean 'types'"),
        ("[switching]", "[Switching]", "Did you mean 'switching'"),
        ("1.5", "1,5", "line 12.*decimals with a point"),
        ("0.25\n", "2\n", "d_lo is 2.0 and d_hi is 1.5"),
        ('"bcc"', "7", "lattice is 7.*even number"),
        ("12.0", "160", "r_hi is 160.0.*up to 50"),
        ('"W.eam.fs"', "[]", r"fast.file is \[\]"),
        ('["W", "He"]', "[74, 2]", r"types\[0\] is 74, but it must be text"),
    ],
)
def test_a_mistake_names_its_cause(old, new, message, tmp_path):
    with pytest.raises(InputError, match=f"a.toml.*{message}"):
        edited(tmp_path, old, new)


def test_a_data_file_with_types_gives_the_energy_of_extended_xyz(config, slab_potential):
    atoms = stored(config)
    ase.io.write(config.parent / "slab data", atoms, format="lammps-data")
    text = config.read_text().replace("structure.extxyz", "slab data")
    config.write_text(text)
    refused = run_apserver("eval", config, "-o", config.parent / "out.extxyz", "--cores", 1)
    assert refused.returncode == 2
    assert "type 1 is not known" in refused.stderr and "Traceback" not in refused.stderr

    config.write_bytes(f'types = ["Cu"]\n{text}'.encode("utf-16"))
    done = run_apserver("eval", config, "-o", config.parent / "out.extxyz", "--cores", 1)
    assert done.returncode == 0, done.stderr
    result = ase.io.read(config.parent / "out.extxyz")
    expected = slab_potential.compute(atoms.positions, atoms.cell)
    assert result.get_potential_energy() == pytest.approx(expected.energy, abs=1e-8)
    np.testing.assert_allclose(result.get_forces(), expected.forces, rtol=0, atol=1e-7)


def test_swapped_potentials_are_recognised(config):
    fast, precise = "Cu_mishin1.eam.alloy", "Cu-PBE-core-rep.ace"
    text = config.read_text()
    assert str(WHEEL / fast) in text
    config.write_text(text.replace(fast, "@").replace(precise, fast).replace("@", precise))
    with pytest.raises(InputError, match=f"{precise}.*this is an ACE potential.*{fast}.*swapped"):
        apserver.load(config, cores=1)
