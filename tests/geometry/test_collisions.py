"""Atoms that collide in a cascade, and atoms that are duplicates."""

import numpy as np
import pytest
from ase import Atom
from support import oracles
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, write_config

import apserver


def with_close_pair(distance):
    atoms = copper(3)
    return atoms + Atom("Cu", atoms.positions[5] + distance * np.array([0.6, 0.8, 0]))


@pytest.mark.parametrize("cores", [1, 2])
def test_a_collision_gets_the_potentials_own_forces_and_one_warning(tmp_path, caplog, cores):
    atoms, tail = with_close_pair(0.05), '[audit]\nmode = "off"\n'
    config = write_config(tmp_path, copper(3), CU_EAM, CU_ACE, tail=tail)
    with apserver.load(config, cores=cores, only="precise") as potential:
        for _ in range(2):
            result = potential.compute(atoms.positions, atoms.cell, numbers=atoms.numbers)
    assert caplog.text.count("atoms 5 and 108 are 0.05 Å apart, as in a cascade") == 1
    expected = oracles.pyace_results(CU_ACE, atoms)[1]
    np.testing.assert_allclose(result.forces, expected, rtol=1e-6, atol=1e-6)


def test_a_duplicate_is_refused_in_a_run_and_a_close_pair_in_a_structure(tmp_path):
    models, atoms = (CU_EAM, WHEEL / "Cu_zhou.eam.alloy"), with_close_pair(0.01)
    with (
        apserver.load(write_config(tmp_path, copper(3), *models), cores=1) as potential,
        pytest.raises(apserver.InputError, match="atoms 5 and 108 overlap"),
    ):
        potential.compute(atoms.positions, atoms.cell, numbers=atoms.numbers)
    with pytest.raises(apserver.InputError, match="atoms 5 and 108 overlap"):
        apserver.load(write_config(tmp_path, with_close_pair(0.05), *models), cores=1)
