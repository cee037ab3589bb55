"""Networks in a whole potential, on local workers and on MPI ranks."""

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from networks.tiny import load, need
from support.kernels import model_atom_virials, model_results, placement_of
from support.on_ranks import in_one_process, on_ranks
from support.oracles import numeric_forces, numeric_virial
from support.processes import program, wait_until
from support.systems import CU_EAM, copper, fixed, slab, stored, write_config

import apserver
from apserver.geometry.placement import in_atom_order
from apserver.parallel.local.pool import LocalPool
from apserver.parallel.mpi.ranks import Member, seat_of
from apserver.runtime.team import Team
from apserver.server.identity import fingerprints
from apserver.setup.inputs import read_inputs
from apserver.setup.loading import start_system
from apserver.setup.request import Request

pytestmark = pytest.mark.networks

OWN = Path(__file__).parent / "own_models.py"
NO_AUDIT = '[audit]\nmode = "off"\n'


def test_a_mixed_potential_is_conservative_and_has_one_worker_for_all_cores(built, tmp_path):
    file = shutil.copy(built("sevennet").name, tmp_path)
    config = write_config(
        tmp_path, slab((2, 2, 7)), precise=file, backend="sevennet", tail=NO_AUDIT
    )
    atoms = stored(config)
    with apserver.load(config, cores=2) as potential:
        os.remove(file)  # the worker must not need it
        found = potential.compute(atoms.positions, atoms.cell[:])
        mixed = np.flatnonzero((found.switching > 0.05) & (found.switching < 0.95))[:1]
        assert len(mixed) and (found.switching == 0).any() and (found.switching == 1).any()
        numeric = numeric_forces(potential, atoms, mixed)
        np.testing.assert_allclose(found.forces[mixed], numeric, rtol=1e-6, atol=1e-6)
        virial = numeric_virial(potential, atoms)
        np.testing.assert_allclose(found.virial, virial, rtol=0, atol=1e-6 * np.abs(virial).max())
        maps = [Path(f"/proc/{each['pid']}/maps") for each in potential._system.setup.pool.status()]
        assert ["libtorch" in path.read_text() for path in maps] == [True]


def test_a_copy_reads_no_file_and_the_fingerprint_follows_the_energy(tmp_path):
    need("custom")
    (file := tmp_path / "strength").write_text("10")
    code = shutil.copy(OWN, tmp_path)
    keys = {"precise": file, "backend": f"{code}:TwoLayers", "tail": NO_AUDIT, "offset": 0.0}
    config = write_config(tmp_path, slab((1, 1, 7)), **keys)
    double = read_inputs(config)
    config.write_text(config.read_text().replace("[precise]", '[precise]\ndtype = "float32"'))
    single = read_inputs(config)
    file.write_text("11")
    other = read_inputs(config)
    file.unlink()
    os.remove(code)
    with closing(start_system(lambda: pickle.loads(pickle.dumps(double)), 1)) as system:
        found = [fingerprints(system)[0]]
        for inputs in double, single, other:
            system.setup.config, system.setup.engine.precise = inputs.config, inputs.precise
            found.append(fingerprints(system)[0])
    assert found[0] == found[1]
    assert len(set(found)) == 3


def test_a_long_job_is_no_hang_and_a_killed_worker_is_replaced(tmp_path, monkeypatch):
    need("custom")
    monkeypatch.setenv("SLOW", str(flag := tmp_path / "slow"))
    model, atoms = load(f"{OWN}:Slow"), copper(2)
    elements, placed, weights = placement_of(atoms)
    expected = model_results(model, atoms).forces
    with closing(LocalPool(1, Team(), timeout=1)) as pool, ThreadPoolExecutor(1) as thread:
        key = pool.add_model(model.evaluator(elements))

        def forces():
            pool.plan(key, placed, weights)
            sums = pool.compute(key, placed, lambda: None, 1)[0].sums
            return in_atom_order(placed, sums[:, :3].transpose(0, 2, 1).reshape(-1, 3))

        forces()
        flag.touch()
        assert (forces() == expected).all()
        assert pool.busy_seconds > 2 and pool.replacements == 0
        flag.write_text("")
        step = thread.submit(forces)
        wait_until(flag.read_text)
        os.kill(pool.workers[0].pid, signal.SIGKILL)
        flag.unlink()
        assert (step.result(200) == expected).all()
        assert pool.replacements == 1


def test_each_gpu_is_assigned_a_worker(built, monkeypatch):
    """Only the assignment is tested: the count of GPUs is made up, and none is used."""
    tiny = built("custom")
    monkeypatch.setattr(sys.modules["torch"].cuda, "device_count", lambda: 3)
    for device, expected in ("cuda", ["cuda:0", "cuda:1", "cuda:2"]), ("cuda:1", ["cuda:1"]):
        with closing(LocalPool(1, Team())) as pool:
            key = pool.add_model(tiny.with_keys(device=device).evaluator(["Cu"]))
            sent = pickle.loads(pickle.dumps(pool._models[key]))
            assert [each._handle.device for each in sent] == expected
            assert len(pool.workers) == len(expected)


def test_ranks_share_the_cores_of_their_node():
    eight = set(range(8))
    places = [("a", eight), ("a", eight), ("b", {0, 1, 2}), ("a", eight), ("b", {3})]
    members = [Member(host, 0, cpus, {}) for host, cpus in places]
    assert [seat_of(members, k) for k in range(5)] == [(0, 3), (1, 3), (0, 1), (2, 3), (1, 1)]


ON_RANKS = """
import sys
from contextlib import ExitStack
from pathlib import Path
import numpy as np
from apserver.setup.loading import MpiJob
from apserver.setup.request import Request

with ExitStack() as stack:
    if not (job := MpiJob(stack, 1)).ranks.is_first:
        sys.exit(job.work())
    system = job.load(config := Path(sys.argv[1]), 1)
    request = Request(system.structure.positions, system.structure.cell, atom_virials=True)
    (config.parent / "slow").touch()
    found = system.compute(request)
    seconds = system.run.clock.seconds["ace"]
    np.savez(config.parent / "found", found.forces, found.virial, found.atom_virials, seconds)
"""


def test_mpi_ranks_take_long_jobs_and_match_one_process(tmp_path, monkeypatch):
    need("custom")
    pytest.importorskip("mpi4py")
    monkeypatch.setenv("SLOW", str(flag := tmp_path / "slow"))
    (file := tmp_path / "strength").write_text("10")
    atoms = copper((1, 2, 16))
    precise = [0, 1, 31, 32, 63, 64, 95, 96]
    tail = fixed(f"indices = {precise}", 0.0) + NO_AUDIT
    keys = {"precise": file, "backend": f"{OWN}:Slow", "offset": 0.0, "d_lo": 50.0, "d_hi": 60.0}
    config = write_config(tmp_path, atoms, tail=tail, **keys)
    command = [program("mpiexec"), "-n", "3", sys.executable, "-c", ON_RANKS, config]
    subprocess.run(command, check=True, timeout=300)
    flag.unlink()
    forces, virial, virials, seconds = np.load(tmp_path / "found.npz").values()
    assert seconds.min() > 2
    atoms, weights = stored(config), np.isin(np.arange(len(atoms)), precise) * 1.0
    parts = (load(file, backend=keys["backend"]), weights), (load(CU_EAM), 1 - weights)
    expected = [model_results(model, atoms, own) for model, own in parts]
    assert np.abs(forces - sum(each.forces for each in expected)).max() < 1e-11
    assert np.abs(virial - sum(each.virial for each in expected)).max() < 1e-10
    expected = sum(model_atom_virials(model, atoms, own) for model, own in parts)
    assert np.abs(virials - expected).max() < 1e-11


def test_divided_space_gives_a_networks_result_and_audits_it(built, tmp_path):
    """The surfaces lie across the cut between the two regions."""
    atoms, file = slab((8, 1, 5)), built("sevennet").name
    config = write_config(tmp_path, atoms, precise=file, backend="sevennet", offset=0.0)
    cases = {"slab": (config, [Request(atoms.positions, atoms.cell[:], True, True)])}
    ((found,), lines), ((expected,), _) = (
        on_ranks(2, cases, tmp_path)["slab"],
        in_one_process(cases)["slab"],
    )
    assert 0 < np.mean(expected.switching < 1) < 1
    for key in "energy", "forces", "virial", "atom_virials":
        np.testing.assert_allclose(getattr(found, key), getattr(expected, key), rtol=0, atol=1e-10)
    assert any(line.startswith("audit at request 1") for line in lines)


ON_MADE_UP_GPUS = """
import os, threading
from apserver.models.networks import model

# Every rank but the first finds a GPU, for which the CPU stands in.
rank = int(os.environ["PMI_RANK"])
model._present_gpus = lambda device: ["cpu"] * (rank > 0)
evaluate = model.NetworkEvaluator.evaluate

def on_gpu(self, tickets, placed, jobs, *rest):
    if jobs.total[0] and threading.current_thread() is not threading.main_thread():
        print("a job beside the fast model on rank", rank, flush=True)
    return evaluate(self, tickets, placed, jobs, *rest)

model.NetworkEvaluator.evaluate = on_gpu
"""


def test_a_rank_without_a_gpu_gives_its_jobs_away_and_gpus_do_not_wait(tmp_path):
    need("custom")
    (file := tmp_path / "strength").write_text("10")
    atoms, precise = copper((1, 2, 16)), [0, 1, 31, 32, 63, 64, 95, 96]
    keys = {
        "precise": file,
        "backend": f"{OWN}:TwoLayers",
        "offset": 0.0,
        "d_lo": 50.0,
        "d_hi": 60.0,
    }
    config = write_config(
        tmp_path, atoms, tail=fixed(f"indices = {precise}", 0.0) + NO_AUDIT, **keys
    )
    with apserver.load(config, cores=1) as potential:
        expected = potential.compute(stored(config).positions, atoms.cell).forces
    config.write_text(config.read_text().replace("[precise]", '[precise]\ndevice = "cuda"'))
    command = [program("mpiexec"), "-n", "3", sys.executable, "-c", ON_MADE_UP_GPUS + ON_RANKS]
    output = subprocess.check_output([*command, config], timeout=300, text=True)
    assert set(re.findall(r"beside the fast model on rank (\d)", output)) == {"1", "2"}
    assert np.abs(np.load(tmp_path / "found.npz")["arr_0"] - expected).max() < 1e-11
