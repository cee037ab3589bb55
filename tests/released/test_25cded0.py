"""Files that the release 25cded0 wrote still open, and mean what they meant.

If one of these fails, mend the code: users have such files, and restart from them.
"""

import gzip
import shutil
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from released.common import (
    FIELDS,
    SECOND,
    assert_close,
    fingerprints_of,
    keys_of,
    read_json,
    request_for,
    restart_energy,
)
from support.systems import CU_EAM

import apserver
from apserver.formats.structure import read_structure
from apserver.models.registry import read_model
from apserver.runtime.team import Team
from apserver.workflows.calibrate.triplets.own_frames import own_frames

EXPECTED = read_json(SECOND / "expected.json")
with np.load(SECOND / "results.npz") as file:
    RESULTS = dict(file)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A copy, since servers write beside their configuration."""
    return shutil.copytree(SECOND, tmp_path_factory.mktemp("released") / "files")


def result_of(config, atoms):
    with apserver.load(config, cores=1) as potential:
        return potential.compute(atoms.positions, atoms.cell[:])


@pytest.mark.parametrize(
    "name",
    [
        "default/apserver",
        "network/with-eam",
        pytest.param("network/apserver", marks=pytest.mark.networks),
        pytest.param("network/auto", marks=pytest.mark.networks),
    ],
)
def test_a_calibration_gives_the_same_results(folder, name):
    if "gupta.py" in (config := folder / f"{name}.toml").read_text():
        pytest.importorskip("torch")
    result = result_of(config, request_for(config))
    for field in FIELDS:
        assert_close(getattr(result, field), RESULTS[f"{name}:{field}"], field)


@pytest.mark.slow
def test_mixed_precision_gives_the_same_results(folder):
    """In motion, another CPU rounds otherwise in float32. At rest, it is double precision."""
    config = folder / "default/mixed.toml"
    moving = result_of(config, request_for(config))
    resting = result_of(config, ase.io.read(folder / "default/structure.extxyz"))
    for field in FIELDS:
        assert_close(getattr(resting, field), RESULTS[f"at rest:{field}"], field)
        stored = RESULTS[f"default/mixed:{field}"]
        rounding = np.abs(stored - RESULTS[f"default/apserver:{field}"]).max()
        assert np.abs(getattr(moving, field) - stored).max() <= 3 * rounding + 1e-10, field
    assert np.abs(moving.forces - RESULTS["default/apserver:forces"]).max() > 1e-7


@pytest.mark.parametrize("name", EXPECTED["fingerprints"])
@pytest.mark.slow
def test_a_client_finds_the_same_fingerprints_after_an_upgrade(folder, name):
    assert fingerprints_of(folder / f"{name}.toml") == EXPECTED["fingerprints"][name]


@pytest.mark.slow
def test_a_default_calibration_has_the_same_files_and_keys(default_calibration):
    files = {each.name for each in default_calibration.iterdir()}
    assert set(EXPECTED["default"]["files"]) - files == set()
    keys = keys_of(read_json(default_calibration / "calibration.json"))
    assert set(EXPECTED["default"]["keys"]) - keys == set()


def test_calibrate_takes_the_audits_frames_with_their_cores(folder):
    saved = folder / "apserver-audit.extxyz"
    saved.write_bytes(gzip.decompress(saved.with_suffix(".extxyz.gz").read_bytes()))
    job = SimpleNamespace(
        structure=read_structure(folder / "default/structure.extxyz"),
        request=SimpleNamespace(frames=saved, types=None),
        precise=read_model([CU_EAM], "precise"),
        team=Team(),
    )
    found = [[len(usable), usable.sum()] for _, usable in own_frames(job)[1:]]
    assert found == EXPECTED["audit_frames"]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("name", EXPECTED["restart_energy"])
@pytest.mark.slow
def test_a_restart_of_the_pair_style_keeps_its_pairs(folder, name, ranks):
    assert_close(restart_energy(folder / "restart", name, ranks), EXPECTED["restart_energy"][name])


@pytest.mark.parametrize("name", EXPECTED["restart_energy"])
@pytest.mark.slow
def test_the_restarts_atoms_have_another_energy_with_fresh_pairs(folder, name):
    again = "write_data fresh nocoeff\nclear\nunits metal\nread_data fresh\n"
    energy = restart_energy(folder / "restart", name, 1, again)
    assert abs(energy - EXPECTED["restart_energy"][name]) > 1e-3
