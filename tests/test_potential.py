"""`apserver.load`: one model alone, and copies by `copy`, `pickle` and a fork."""

import copy
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.kernels import ace_results, eam_results
from support.processes import children, is_running, unique_name, wait_until
from support.systems import CU_ACE, CU_EAM, fixed, rattled, slab, stored, write_config

import apserver
from apserver.ase import InProcessCalculator

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
INHERITED = {}


def forces_for(seed, potential=None):
    atoms = rattled(slab(), 0.1, seed)
    return (potential or INHERITED["potential"]).compute(atoms.positions, atoms.cell).forces


@pytest.mark.parametrize(
    ("only", "switch", "alone", "path"),
    [("fast", 1, eam_results, CU_EAM), ("precise", 0, ace_results, CU_ACE)],
)
def test_only_gives_that_model_whatever_is_fixed(tmp_path, only, switch, alone, path):
    config = write_config(tmp_path, slab(), offset=0.0, tail=fixed("indices = [3, 90]", 0.5))
    atoms = stored(config)
    with apserver.load(config, cores=1, only=only) as potential:
        result = potential.compute(atoms.positions, atoms.cell)
    assert (result.switching == switch).all()
    found = result.atom_energies, result.forces, result.virial
    for ours, theirs in zip(found, alone(path, atoms), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)


def test_a_wrong_only_is_named(config):
    with pytest.raises(apserver.InputError, match=r'only is .ace.*"fast" or "precise"'):
        apserver.load(config, only="ace")


def test_forked_children_and_their_parent_all_get_the_serial_forces(config):
    with apserver.load(config, cores=2) as potential:
        INHERITED["potential"] = potential
        serial, workers = (
            [forces_for(seed) for seed in range(8)],
            potential._system.setup.pool.status(),
        )
        with potential._turn:  # as if another thread were in a step
            pool = multiprocessing.get_context("fork").Pool(2)
        with pool:
            forked = pool.map_async(forces_for, range(8), 1)
            meanwhile = [forces_for(seed) for seed in range(8)]
            np.testing.assert_allclose(forked.get(200), serial, rtol=0, atol=1e-10)
        np.testing.assert_allclose(meanwhile, serial, rtol=0, atol=1e-10)
        assert potential._system.setup.pool.status() == workers


def test_a_child_neither_stops_the_parents_workers_nor_keeps_them_alive(config):
    script = f"""
import os, sys, time, apserver
potential = apserver.load({str(config)!r}, cores=1)
if os.fork() == 0:
    potential.close()
    sys.exit()
os.wait()
if (child := os.fork()) == 0:
    time.sleep(200)
print(child, *(w["pid"] for w in potential._system.setup.pool.status() if w["alive"]), flush=True)
time.sleep(200)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        child, *workers = map(int, parent.stdout.readline().split())
        try:
            assert len(workers) == 1
            assert is_running(workers[0])
            parent.kill()
            wait_until(lambda: not is_running(workers[0]), 30)
        finally:
            parent.kill()
            os.kill(child, signal.SIGKILL)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_a_copy_is_its_own_and_needs_none_of_the_files(tmp_path, duplicate):
    (folder := tmp_path / "set-up").mkdir()
    example = Path(__file__).parents[1] / "examples/descriptor/coordination.py"
    files = [shutil.copy(each, folder) for each in (CU_EAM, CU_ACE, example)]
    keys = {"descriptor": "coordination.py:Coordination", "d_lo": 0.1, "d_hi": 2.0}
    with apserver.load(write_config(folder, slab(), *files[:2], **keys), cores=1) as original:
        shutil.rmtree(folder)
        expected, before = forces_for(1, original), set(children(os.getpid()))
        with duplicate(original) as twin:
            assert set(children(os.getpid())) == before  # until it is used
            np.testing.assert_allclose(forces_for(1, twin), expected, rtol=0, atol=1e-10)
        assert (forces_for(1, original) == expected).all()
    with pytest.raises(apserver.ApserverError, match="closed"):
        forces_for(1, duplicate(original))


def test_a_deep_copy_of_atoms_has_a_calculator_of_its_own(config, slab_atoms):
    with InProcessCalculator(config, cores=1) as slab_atoms.calc:
        twin = copy.deepcopy(slab_atoms)
        expected = slab_atoms.get_forces()
    with twin.calc:
        np.testing.assert_allclose(twin.get_forces(), expected, rtol=0, atol=1e-10)


def test_a_copy_cannot_leave_out_an_extra_force(tmp_path):
    config = write_config(tmp_path, slab(), tail=f'[[extra]]\naddress = "unix:{unique_name()}"\n')
    with (
        apserver.load(config, cores=1) as potential,
        pytest.raises(apserver.ApserverError, match=r"has \[\[extra]].*not a copy"),
    ):
        forces_for(0, copy.deepcopy(potential))
