"""The paper's non-conservative schemes."""

import numpy as np
import pytest
from support import oracles
from support.systems import CU_ACE, CU_EAM, SWITCHING, rattled, slab, stored, write_config

import apserver


def test_force_mixing_is_equation_3_and_breaks_momentum(tmp_path, caplog):
    config = write_config(tmp_path, slab((2, 2, 12)), nonconservative="force-mixing")
    atoms = stored(config)
    with apserver.load(config) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
    fast = oracles.lammps_results(tmp_path, atoms, "eam/alloy", CU_EAM)[1]
    precise, switch = oracles.pyace_results(CU_ACE, atoms)[1], result.switching[:, None]
    np.testing.assert_allclose(result.forces, switch * fast + (1 - switch) * precise, atol=1e-6)
    assert np.abs(result.forces.sum(axis=0)).max() > 0.01
    assert "NON-CONSERVATIVE" in caplog.text


def test_without_the_gradient_the_forces_are_those_at_fixed_switching(tmp_path):
    config = write_config(tmp_path, slab((2, 2, 7)), nonconservative="no-gradient")
    atoms = stored(config)
    with apserver.load(config) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
        assert oracles.energy_swing(potential, atoms, 0.5, 20) > 0.01
    held = "".join(
        f"[[switching.fixed]]\nindices = [{atom}]\nvalue = {value!r}\n"
        for atom, value in enumerate(result.switching.tolist())
    )
    with apserver.load(write_config(tmp_path, atoms, tail=held)) as potential:
        expected = potential.compute(atoms.positions, atoms.cell[:])
    np.testing.assert_allclose(result.forces, expected.forces, rtol=0, atol=1e-10)
    assert result.energy == pytest.approx(expected.energy, abs=1e-9)


def test_fresh_pairs_are_those_of_each_request(tmp_path):
    config = write_config(tmp_path, slab((2, 2, 7)), nonconservative="fresh-pairs")
    atoms = rattled(stored(config), 0.1, seed=4)
    atoms.positions = atoms.positions[::-1]
    with apserver.load(config) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
    g = oracles.centrosymmetry(atoms, atoms, 12)
    expected = oracles.local_average(atoms, g, SWITCHING["r_lo"], SWITCHING["r_hi"])
    np.testing.assert_allclose(result.descriptor, expected, rtol=0, atol=1e-10)
