"""The kernels of EAM and ACE against their equations in plain numpy."""

import numpy as np
import pytest
from ase.build import bulk
from support.kernels import model_results
from support.systems import CU_ACE, WHEEL, rattled, sheared
from support.twins import ace_energies, eam_energies
from support.yace import write_yace

from apserver.models.registry import read_model

CASES = {
    "EAM of an alloy": (lambda _: WHEEL / "NiAlH_jea.eam.fs", eam_energies),
    "ACE of an alloy": (lambda folder: write_yace(folder / "random.yace"), ace_energies),
    "ACE up to l = 6": (lambda _: CU_ACE, ace_energies),
}


@pytest.mark.parametrize("case", CASES)
def test_energies_and_weighted_forces_are_those_of_the_equations(case, tmp_path):
    path_in, twin = CASES[case]
    model, random = read_model([path_in(tmp_path)], "precise"), np.random.default_rng(0)
    atoms = sheared(rattled(bulk("Cu", a=3.8, cubic=True) * (1, 1, 3)))
    atoms.symbols = random.choice(model.elements, len(atoms))
    weights, way = random.uniform(0.1, 1, len(atoms)), random.normal(size=(len(atoms), 3))
    energies, forces, _ = model_results(model, atoms, weights)
    np.testing.assert_allclose(energies, twin(model.file, atoms), rtol=0, atol=1e-8)

    def energy(step):
        moved = atoms.copy()
        moved.positions += step * way
        return weights @ twin(model.file, moved)

    assert np.vdot(forces, way) == pytest.approx((energy(-1e-5) - energy(1e-5)) / 2e-5, abs=1e-5)
