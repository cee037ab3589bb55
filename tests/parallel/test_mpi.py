"""The MPI pool: its parcels in this process, and whole jobs under mpiexec."""

import os
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
from support.faults import Faults
from support.ipi import CONSERVED, ffsocket, run_ipi
from support.processes import apserver as command
from support.processes import (
    is_running,
    program,
    serving,
    unique_name,
    wait_until,
    zmq_server,
)
from support.systems import CU_ACE, copper, rattled, sheared, slab, write_config
from support.yace import write_yace
from support.zeromq import message, raw

import apserver
from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer
from apserver.geometry.sums import total_virial
from apserver.geometry.tally import as_rows
from apserver.models.ace.reader import read_ace
from apserver.models.jobs import plan_jobs
from apserver.models.registry import read_model
from apserver.parallel.hangs import processor_seconds
from apserver.parallel.local.arena import Arena, layout_of, view_arrays
from apserver.parallel.mpi.parcels import HEAD, ParcelBuffers, unpack, view_reply
from apserver.runtime.team import Team
from apserver_clients import Client, ServerError


def compare_with_one_worker(path, atoms, weights, ranks, backend="numba", atom_virials=False):
    """Return the frame and the jobs of each parcel."""
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    basis = Periodicity(structure.cell, structure.periodic, len(atoms)).basis(structure.cell)
    placed = Placer(structure.species, Team()).place(structure.positions, basis)
    model = read_model([path], "precise", backend).evaluator(structure.elements)
    with closing(Arena.create()) as arena:
        step = view_arrays(arena, layout_of(placed, atom_virials))._replace(placed=placed)
    plan_jobs(placed, np.where(placed.atoms >= 0, weights[placed.atoms], 0.0), step.jobs)
    model.evaluate(*step)
    with closing(Team(2)) as team:
        buffers, cutoff = ParcelBuffers(team), model.reach
        buffers.pack(placed, step.jobs, cutoff, np.ones(ranks), atom_virials)
        for k in range(ranks):
            parcel = buffers.parcel(k).copy()
            (reply := buffers.reply(k))[:] = 0.0
            out = view_reply(reply, parcel[:HEAD].view(np.int64))
            model.evaluate(np.zeros(1, np.int64), *unpack(parcel), *out)
        merged = buffers.merge(placed)
    assert np.abs(step.sums[:, :3]).max() > 0
    np.testing.assert_allclose(merged.sums, step.sums, rtol=0, atol=1e-10)
    np.testing.assert_allclose(merged.virial, total_virial(step.virials), rtol=0, atol=1e-10)
    assert merged.atom_virials.any() == atom_virials
    np.testing.assert_allclose(merged.atom_virials, as_rows(step.slot_virials), rtol=0, atol=1e-10)
    return [unpack(buffers.parcel(k)) for k in range(ranks)]


def cluster():
    atoms = copper(4)[:201]
    atoms.pbc, atoms.cell = False, np.zeros((3, 3))
    return atoms


@pytest.mark.parametrize("ranks", [1, 3, 100])
@pytest.mark.parametrize("atoms", [copper(1), sheared(copper(6)), slab(), cluster()], ids=len)
@pytest.mark.slow
def test_parcels_add_up_to_the_local_result(atoms, ranks):
    weights = np.random.default_rng(0).uniform(-0.5, 1.5, len(atoms)).clip(0, 1)
    parcels = compare_with_one_worker(CU_ACE, atoms, weights, ranks)
    compare_with_one_worker(CU_ACE, atoms, weights, ranks, atom_virials=True)
    assert sum(len(jobs.slots) for _, jobs in parcels) == np.count_nonzero(weights)


@pytest.mark.parametrize("backend", ["numba", "pyace"])
def test_parcels_of_an_alloy(tmp_path, backend):
    path, alloy = tmp_path / "random.yace", slab((3, 3, 12))
    write_yace(path)
    alloy.symbols[:] = "Ni"
    alloy.symbols[::3] = "Al"
    compare_with_one_worker(path, alloy, np.ones(len(alloy)), 4, backend, atom_virials=True)


def test_a_rank_gets_its_own_atoms_and_halo_and_an_equal_share():
    atoms = slab((4, 4, 60))
    depth = atoms.positions[:, 2] - atoms.positions[:, 2].min()
    parcels = compare_with_one_worker(CU_ACE, atoms, 1.0 * (depth < 100), 4)
    assert np.ptp([len(jobs.slots) for _, jobs in parcels]) <= 128  # a job at each end
    for placed, jobs in parcels:
        heights = placed.positions[:, 2]  # (groups, 8)
        with_centres = heights[np.unique(jobs.slots // 8)].ravel()
        gaps = np.abs(heights[:, :, None] - with_centres).min(axis=(1, 2))
        assert gaps.max() < read_ace(CU_ACE).cutoff + 1e-5


@contextmanager
def mpi_server(config, ranks, *options, **popen):
    launcher = program("mpiexec"), "-n", ranks
    with (
        zmq_server(config, "--pool", "mpi", *options, launcher=launcher, **popen) as server,
        Client(server.endpoint) as server.client,
    ):
        server.workers = [worker["pid"] for worker in server.client.status()["workers"]]
        yield server


@pytest.mark.slow
def test_a_job_matches_the_local_pool_rests_when_idle_and_stops_on_sigterm(
    config, slab_atoms, slab_potential
):
    name, other = unique_name(), copper(3)
    with mpi_server(config, 3, "--ipi", f"unix:{name}") as server:
        for seed in range(5):
            request = rattled(slab_atoms, 0.03, seed).positions, slab_atoms.cell[:]
            found = server.client.compute(*request, want=["atom_energies"])
            expected = slab_potential.compute(*request)
            for key in ("energy", "forces", "virial", "atom_energies"):
                assert np.abs(getattr(found, key) - getattr(expected, key)).max() < 1e-10
        request[0][0] = request[0][1]
        with pytest.raises(ServerError, match="atoms 0 and 1 overlap"):
            server.client.compute(*request)
        server.client.open(other)  # it has no precise atom
        assert server.client.compute(other.positions, other.cell).energy < 0
        table = run_ipi(config.parent, ffsocket(name), steps=30)
        before = [processor_seconds(pid) for pid in server.workers]
        time.sleep(0.5)
        used = np.subtract([processor_seconds(pid) for pid in server.workers], before)
        assert "2 MPI ranks on" in command("status", server.endpoint).stdout
    assert np.ptp(table[:, CONSERVED]) / len(slab_atoms) < 2e-5
    assert used.max() < 0.1
    assert server.returncode == 0
    assert not any(map(is_running, server.workers))


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_what_cannot_be_divided_still_runs(tmp_path, slab_atoms, ranks):
    config = write_config(tmp_path, slab_atoms, nonconservative="no-gradient")
    request = rattled(slab_atoms, 0.03).positions, slab_atoms.cell[:]
    with apserver.load(config, cores=1) as potential:
        expected = potential.compute(*request, atom_virials=True)
    with mpi_server(config, ranks) as server:
        for want in ["atom_virials"], [], ["atom_virials"]:
            found = server.client.compute(*request, want=want)
            for key in "energy", "forces", *want:
                assert np.abs(getattr(found, key) - getattr(expected, key)).max() < 1e-10
    assert ("space is not divided" in server.log.read_text()) == (ranks > 1)
    assert server.returncode == 0


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ("raise", "failed: MemoryError: as ordered"),
        ("SIGSTOP", "has been silent for 2 s"),
        ("spin", "has run for 2 s without finishing a job"),
        ("SIGKILL", "Killed"),  # mpiexec's own message
    ],
)
@pytest.mark.slow
def test_a_failed_rank_ends_the_job_with_a_message(config, slab_atoms, fault, text):
    faults, request = Faults(config.parent), (slab_atoms.positions, slab_atoms.cell[:])
    with (
        mpi_server(config, 2, "--worker-timeout", 2, env=faults.environment) as server,
        raw(server.endpoint) as socket,
    ):
        if fault == "spin":  # a step that is merely long does no harm
            faults.order("slow")
            server.client.compute(*request)
        faults.order(fault)  # either rank may take it
        socket.send_multipart(message("compute", *(array.tobytes() for array in request)))
        assert server.wait(120) != 0
        wait_until(lambda: not any(map(is_running, server.workers)))
    assert text in server.log.read_text()


@pytest.mark.parametrize("keys", [{}, {"nonconservative": "no-gradient"}], ids=["divided", "not"])
@pytest.mark.slow
def test_a_models_refusal_on_one_rank_ends_no_job(tmp_path, slab_atoms, keys):
    faults, request = Faults(tmp_path), (slab_atoms.positions, slab_atoms.cell[:])
    with mpi_server(
        write_config(tmp_path, slab_atoms, **keys), 2, env=faults.environment
    ) as server:
        before = server.client.compute(*request)
        faults.order("refuse")
        with pytest.raises(ServerError, match="refused as ordered"):
            server.client.compute(*request)
        assert np.abs(server.client.compute(*request).forces - before.forces).max() < 1e-10
    assert server.returncode == 0


def test_wrong_input_ends_every_rank(tmp_path):
    launcher = program("mpiexec"), "-n", 2
    options = "--pool", "mpi", "--ipi", f"unix:{unique_name()}"
    with serving(tmp_path / "absent.toml", *options, launcher=launcher) as server:
        assert server.wait(120) == 2
    assert server.log.read_text().count("cannot read") == 1
    assert "Traceback" not in server.log.read_text()


def test_a_launcher_of_another_mpi_is_refused():
    options = "--pool", "mpi", "--ipi", f"unix:{unique_name()}"
    done = command("serve", "absent.toml", *options, env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"})
    assert done.returncode == 2
    assert "has started 4 ranks, but the mpich wheel" in done.stderr
