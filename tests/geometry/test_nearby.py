"""Searches run in float32, but which pairs count is decided in float64."""

import numpy as np
import pytest
from ase import Atoms
from support.kernels import model_results
from support.systems import CU_EAM, copper, sheared
from support.twins import eam_energies

from apserver.geometry import kept_pairs
from apserver.models.registry import read_model

CUTOFF = 4.3  # Å; the tables are far from zero here


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    lines = CU_EAM.read_text().split("\n")
    lines[4] = " ".join([*lines[4].split()[:4], str(CUTOFF)])
    (path := tmp_path_factory.mktemp("eam") / "short").write_text("\n".join(lines))
    return read_model([path], "fast")


@pytest.mark.parametrize("origin", [0.0, 1e5])
@pytest.mark.parametrize("hair", [-1e-9, 1e-9])
def test_a_pair_a_hair_from_the_cutoff_falls_on_its_own_side(model, hair, origin):
    """A chain is one block that is 900 Å long, where float32 is good to 3e-5 Å."""
    steps = np.random.default_rng(0).normal([1, 0, 0], 0.2, (220, 3))
    steps *= (CUTOFF + hair) / np.linalg.norm(steps, axis=1, keepdims=True)
    chain = Atoms("Cu220", np.cumsum(steps, axis=0))
    expected = eam_energies(model.file, chain)
    assert (np.ptp(expected) > 1e-3) == (hair < 0), "only then do the ends differ from the rest"
    chain.positions += origin
    np.testing.assert_allclose(model_results(model, chain).energies, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("room", [0, 750])
def test_pairs_that_find_no_room_are_searched_again(model, room, monkeypatch):
    atoms = sheared(copper(6))
    weights = np.clip(np.sin(atoms.positions[:, 0] / 3), 0, 0.8)
    ample = model_results(model, atoms, weights)
    monkeypatch.setattr(kept_pairs, "MOST_VECTORS", room)
    tight = model_results(model, atoms, weights, threads=2)
    assert ample.forces.any() and (tight.forces == ample.forces).all()
    assert (tight.virial == ample.virial).all()
