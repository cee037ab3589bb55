"""The one pass for the triplets and novelty: against plain loops, and whatever came before."""

import json

import numpy as np
import pytest
from support import triplets
from support.systems import copper, stored, write_config

import apserver


@pytest.fixture(scope="module")
def alloy(tmp_path_factory):
    """A long cell with one displaced atom, so that some blocks are wholly fast and some are not."""
    folder, atoms = tmp_path_factory.mktemp("shared"), copper((3, 3, 30), 0.02)
    atoms.symbols = np.resize(["Ni", "Al", "Ni", "Ni"], len(atoms))
    fast = triplets.write_triplets(folder / "fast.json", ["Ni", "Al"])
    precise = triplets.write_triplets(folder / "precise.json", ["Al", "Ni"])
    novelty = triplets.write_novelty(folder / "novelty.json", ["Ni", "Al"], ["Ni", "Al", "Ni"])
    keys = json.loads(novelty.read_text())
    is_odd = np.array(keys["degrees"]) % 2  # these vanish in the perfect crystal
    keys["whitening"] = (keys["whitening"] * is_odd).tolist()
    novelty.write_text(json.dumps(keys | {"means": np.zeros((3, len(is_odd))).tolist()}))
    low = 1.2 * float(triplets.novelty(novelty, atoms).max())
    keys = {"descriptor": "novelty", "novelty": "novelty.json", "aggregate": "peak"}
    keys |= {"g_lo": low, "g_hi": 2 * low, "d_lo": 0.04, "d_hi": 0.45, "r_lo": 0.0, "r_hi": 5.0}
    config = write_config(folder, atoms, fast, precise, 0.0, lattice=None, **keys)
    with apserver.load(config, cores=2) as potential:
        assert potential._system.mixture.descriptors.shared is not None
        yield potential, stored(config), fast, precise


def pushed(atoms, atom):
    moved = atoms.copy()
    moved.positions[atom] += 1.0
    return moved


def test_energies_are_those_of_the_equations_after_a_wrong_guess(alloy):
    potential, atoms, *files = alloy
    potential.compute(atoms.positions, atoms.cell)
    moved = pushed(atoms, 500)
    result = potential.compute(moved.positions, moved.cell)
    fast, precise = (triplets.triplets_energies(file, moved) for file in files)
    assert 0 < np.mean(result.switching < 1) < 0.3
    expected = result.switching * fast + (1 - result.switching) * precise
    np.testing.assert_allclose(result.atom_energies, expected, rtol=0, atol=1e-10)


def test_the_step_before_changes_no_bit(alloy):
    potential, atoms, *_ = alloy
    frames = atoms, pushed(atoms, 100), pushed(atoms, 900)
    for frame in frames:
        found = set()
        for before in frames:
            potential.compute(before.positions, before.cell)
            result = potential.compute(frame.positions, frame.cell)
            found.add((result.energy, result.forces.tobytes(), result.virial.tobytes()))
        assert len(found) == 1
        assert (result.switching.min() < 1) == (frame is not atoms)


@pytest.mark.slow
def test_novelty_may_lack_a_channel_of_the_triplets_and_list_its_features_in_any_order(tmp_path):
    atoms = copper((2, 2, 3), 0.15)
    atoms.symbols = np.resize(["Ni", "Al", "Ni"], len(atoms))
    model = triplets.write_triplets(tmp_path / "model.json", ["Ni", "Al"])
    novelty = triplets.write_novelty(tmp_path / "novelty.json", ["Ni", "Al"])
    keys, order = json.loads(novelty.read_text()), [6, 2, 0, 5, 3, 1, 4]
    keys["channels"] = [keys["channels"][c] for c in (3, 0, 2)]
    keys["mixing"] = np.array(keys["mixing"])[:, order][..., [3, 0, 2]].tolist()
    novelty.write_text(json.dumps(keys | {"degrees": [keys["degrees"][k] for k in order]}))
    low = float(np.median(triplets.novelty(novelty, atoms)))
    step = {"g_lo": low, "g_hi": 1.3 * low, "r_lo": 0.0, "r_hi": 4.5}
    keys = {"descriptor": "novelty", "novelty": "novelty.json", "aggregate": "peak"}
    keys |= step | {"d_lo": 0.04, "d_hi": 0.45}
    atoms = stored(config := write_config(tmp_path, atoms, model, model, lattice=None, **keys))
    with apserver.load(config, cores=1) as potential:
        assert potential._system.mixture.descriptors.shared is not None
        found = potential.compute(atoms.positions, atoms.cell).descriptor
    expected = triplets.peak(atoms, triplets.novelty(novelty, atoms), *step.values())
    assert np.ptp(expected) > 0.05
    np.testing.assert_allclose(found**4, expected**4, rtol=0, atol=1e-10)
