"""The parts of the potential that r-RESPA asks for."""

from dataclasses import fields

import numpy as np
import pytest
from support.oracles import numeric_forces, numeric_virial
from support.systems import CU_EAM, WHEEL, rattled, sheared, slab, stored, write_config

import apserver
from apserver.models.eam.model import Eam

ADDITIVE = "energy", "forces", "virial", "atom_energies", "atom_virials"


def part(potential, atoms, only, **options):
    return potential.compute(atoms.positions, atoms.cell, only=only, **options)


def check_sum(potential, atoms, tolerance=1e-9):
    fast, correction, mixed = (
        part(potential, atoms, only, atom_virials=True) for only in ("fast", "correction", None)
    )
    assert 0 < mixed.switching.mean() < 1 == fast.switching.min()
    for name in ADDITIVE:
        ours = getattr(fast, name) + getattr(correction, name)
        np.testing.assert_allclose(ours, getattr(mixed, name), rtol=0, atol=tolerance)
    np.testing.assert_array_equal(correction.switching, mixed.switching)
    np.testing.assert_array_equal(correction.descriptor, mixed.descriptor)


def test_the_fast_model_and_the_correction_add_up_to_the_mix(slab_potential, slab_atoms):
    check_sum(slab_potential, sheared(slab_atoms))


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("mixed", 1e-3)])
@pytest.mark.parametrize("calibration", ["default_calibration", "copper_calibration"])
def test_so_they_do_in_calibrated_set_ups(request, tmp_path, calibration, precision, tolerance):
    """One shares its pass between the descriptor and the fast model, and one has a seam term."""
    folder = request.getfixturevalue(calibration)
    config = folder / f"parts-{precision}.toml"
    config.write_text(f'precision = "{precision}"\n' + (folder / "apserver.toml").read_text())
    with apserver.load(config) as potential:
        for seed in range(2):  # the second step starts from a guess
            check_sum(potential, rattled(stored(config), 0.04, seed), tolerance)


def test_a_potential_that_is_loaded_as_the_correction_has_its_own_gradient(config):
    atoms, chosen = stored(config), [0, 5, 30, 125]
    with apserver.load(config, only="correction") as potential:
        result = potential.compute(atoms.positions, atoms.cell)
        assert np.abs(result.forces[chosen]).max() > 0.05
        found = numeric_forces(potential, atoms, chosen), numeric_virial(potential, atoms)
    np.testing.assert_allclose(result.forces[chosen], found[0], atol=1e-5)
    np.testing.assert_allclose(result.virial, found[1], atol=1e-3)


def test_a_correction_is_the_same_whatever_came_before(slab_potential, slab_atoms):
    moved, found = rattled(slab_atoms, 0.01), []
    for before in slab_atoms, moved:
        fast = part(slab_potential, before, "fast")
        fast.forces[:] = np.nan  # the arrays are the caller's
        found.append(part(slab_potential, moved, "correction"))
    for field in fields(found[0]):
        np.testing.assert_array_equal(*(getattr(each, field.name) for each in found))


def test_an_outer_step_evaluates_the_fast_model_only_where_it_is_taken_back(tmp_path, monkeypatch):
    config = write_config(tmp_path, slab((3, 3, 14)))
    atoms, weighted, compute = rattled(stored(config), 0.01), [], Eam.compute

    def counted(self, placed, weights, *rest):
        weighted.append(np.count_nonzero(weights))
        return compute(self, placed, weights, *rest)

    config.write_text(config.read_text() + '[audit]\nmode = "off"\n')
    with apserver.load(config) as potential:
        monkeypatch.setattr(Eam, "compute", counted)
        monkeypatch.setattr(potential._system.mixture.descriptors, "at", None)
        part(potential, atoms, "fast", descriptor=False)
        monkeypatch.undo()
        monkeypatch.setattr(Eam, "compute", counted)
        switch = part(potential, atoms, "correction").switching
    assert weighted == [len(atoms), np.count_nonzero(switch < 1)]
    assert weighted[1] < 0.5 * len(atoms)


def test_a_part_must_exist_and_suit_what_was_loaded(config):
    atoms = stored(config)
    with apserver.load(config, only="precise") as potential:
        with pytest.raises(apserver.InputError, match=r'only "fast", but .* only "precise"'):
            part(potential, atoms, "fast")
        with pytest.raises(apserver.InputError, match=r"only is 'slow'. Give .*correction"):
            part(potential, atoms, "slow")


def test_an_element_that_the_fast_model_lacks_has_no_correction(tmp_path):
    atoms = slab()
    atoms.symbols[0] = "Ni"
    keys = {"descriptor": "species", "species": ["Ni"], "aggregate": "halo", "lattice": None}
    keys |= {"g_lo": 0.1, "g_hi": 0.9, "d_lo": 0.1, "d_hi": 0.9, "r_lo": 6.0, "r_hi": 8.0}
    config = write_config(tmp_path, atoms, CU_EAM, WHEEL / "CuNi.eam.alloy", 0.0, **keys)
    with apserver.load(config) as potential:
        for only in "fast", "correction":
            with pytest.raises(apserver.InputError, match=r"no parameters for Ni.*one time step"):
                part(potential, atoms, only)
