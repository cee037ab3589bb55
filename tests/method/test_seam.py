"""The seam term against plain numpy, and its file."""

import json

import numpy as np
import pytest
from support import oracles
from support.made_up import write_seam
from support.systems import WHEEL, sheared, slab, stored, write_config
from support.yace import write_yace

import apserver
from apserver.errors import InputError
from apserver.method.seam.file import read_seam


@pytest.mark.parametrize("is_rectified", [False, True])
def test_it_adds_its_weighted_sum_and_touches_only_the_seam(tmp_path, caplog, is_rectified):
    atoms = sheared(slab((2, 2, 16)))
    atoms.symbols = np.random.default_rng(0).choice(["Ni", "Ni", "Al"], len(atoms))
    contents = write_seam(tmp_path / "seam.json", ["Ni", "H", "Al"], is_rectified=is_rectified)
    files = {"fast": WHEEL / "NiAlH_jea.eam.fs", "precise": write_yace(tmp_path / "p.yace")}
    results = []
    for seam in (None, "seam.json"):
        config = write_config(tmp_path, atoms, offset=0.0, seam=seam, **files)
        atoms = stored(config)
        with apserver.load(config) as potential:
            results.append(potential.compute(atoms.positions, atoms.cell[:]))
            way = np.random.default_rng(1).normal(size=atoms.positions.shape)
            ahead, behind = (
                potential.compute(atoms.positions + step * way, atoms.cell[:]).energy
                for step in (1e-5, -1e-5)
            )
            work = -np.sum(results[-1].forces * way)
            assert (ahead - behind) / 2e-5 == pytest.approx(work, rel=1e-5)
    without, with_seam = results
    terms = oracles.seam_terms(atoms, contents)
    assert abs(terms.sum()) < 1e-10 < 0.1 < abs(without.switching @ terms)
    assert with_seam.energy - without.energy == pytest.approx(without.switching @ terms, abs=1e-9)
    assert with_seam.atom_energies.sum() == pytest.approx(with_seam.energy, abs=1e-9)
    precise = without.switching == 0
    assert (with_seam.atom_energies[precise] == without.atom_energies[precise]).all()
    deep = np.abs(atoms.positions[:, 2] - atoms.positions[:, 2].mean()) < 8
    assert (with_seam.forces[deep] == without.forces[deep]).all()
    assert "was fitted to another fast model" in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "has version 3.*Upgrade"),
        ({"format": "other"}, "its format is 'other'"),
        ({"cutoff": 500.0}, "its range is"),
        ({"elements": ["Cu"]}, "do not fit 2 channels and 1 element"),
        ({"h0": [[0.0], [0.0, 1.0]]}, "not a complete seam file"),
        ({"c": np.arange(56.0).reshape(2, 2, 2, 7).tolist()}, "not symmetric"),
        ({"start": float("nan")}, "not a complete seam file"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, change, message):
    path = tmp_path / "seam.json"
    path.write_text(json.dumps(write_seam(path, ["Al", "Ni"]) | change))
    with pytest.raises(InputError, match=f"seam.json.*{message}"):
        read_seam(path)
