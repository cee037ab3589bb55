"""A model of --pool mpi for two million atoms.  Usage: scaling.py CONFIG (tungsten potentials)

On one core it measures each phase of a step, and cuts, evaluates and merges the real parcels of
many ranks in turn. Only the network, and that threads share a phase evenly, are assumed.
"""

import subprocess
import sys
import sysconfig
import time
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from harness import variant
from size import slab

from apserver.models.jobs import plan_jobs
from apserver.parallel.local.arena import Arena
from apserver.parallel.local.step import layout_of, view_step
from apserver.parallel.mpi.parcel import CENTRES
from apserver.parallel.mpi.rank import evaluate_parcel
from apserver.parallel.mpi.shares import Courier
from apserver.runtime.memory import keep_freed_memory
from apserver.setup.loading import load_setup
from apserver.workflows.bench import time_steps

CORES = (8, 32, 128, 256, 512, 1000)
NODE = 64  # cores
BANDWIDTH = 10e9  # bytes a second into or out of the server's node: 100 Gbit/s
SAMPLED = 12  # ranks whose parcels are evaluated, for each count of ranks
MESSAGES = 500


class Exchange(NamedTuple):
    out: int  # bytes
    back: int
    threaded: float  # core seconds to pack and merge
    serial: float
    slowest: float  # seconds of the rank with the most centres


def time_messages() -> None:
    """Run under mpiexec: print what one rank's two messages cost the server, without payload."""
    from mpi4py import MPI

    comm, buffers, times = MPI.COMM_WORLD, np.zeros((2, MESSAGES, 8)), []
    for _ in range(50):
        comm.Barrier()
        start = time.perf_counter()
        requests = [comm.Irecv(buffers[0, k], 1 - comm.rank) for k in range(MESSAGES)]
        requests += [comm.Isend(buffers[1, k], 1 - comm.rank) for k in range(MESSAGES)]
        MPI.Request.Waitall(requests)
        times.append(time.perf_counter() - start)
    if comm.rank == 0:
        print(np.median(times) / MESSAGES)


def measure_exchange(setup: Any, model: Any, placed: Any, jobs: Any, ranks: int) -> Exchange:

    team, cutoff = setup.engine.team, setup.engine.precise.reach
    courier, rounds = Courier(team), []
    for _ in range(4):
        start, before = time.perf_counter(), team.seconds
        sizes = courier.pack(0, placed, jobs, cutoff, np.ones(ranks))
        courier.merge(placed)
        rounds.append((team.seconds - before, time.perf_counter() - start))
    threaded, whole = np.median(rounds[1:], axis=0)
    sample = np.unique(np.linspace(0, ranks - 1, SAMPLED).astype(int))
    spent = [evaluate_parcel(model, courier.parcel(k), np.zeros(1, np.int64))[-1] for k in sample]
    return Exchange(
        sum(courier.parcel(k).nbytes for k in range(ranks)),
        sum(courier.reply(k).nbytes for k in range(ranks)),
        threaded,
        whole - threaded,
        np.median(spent / sizes[sample, CENTRES]) * sizes[:, CENTRES].max(),
    )


def model_scaling(config: Path) -> None:

    launcher = Path(sysconfig.get_path("scripts")) / "mpiexec"
    per_rank = float(subprocess.check_output([launcher, "-n", "2", sys.executable, __file__]))
    with variant(config, slab(100)) as large, closing(load_setup(large, 1)) as setup:
        timing, adaptive = time_steps(setup, 3), setup.adaptive
        structure = adaptive.structure
        switch = adaptive.switch(structure.positions, structure.cell, False)
        jobs = view_step(Arena.create(), layout_of(switch.placed)).jobs
        centres = plan_jobs(switch.placed, switch.weights.precise, jobs)
        model = setup.engine.precise.evaluator(structure.elements)
        whole, eam, ace = sum(timing.phases.values()), timing.phases["eam"], timing.phases["ace"]
        serial = timing.serial_share * whole
        rest = whole - eam - ace - serial
        print(f"{len(structure.positions)} atoms, {centres} need ACE. On one core, in seconds:")
        print(f"  ACE {ace:.2f}, EAM {eam:.2f}, other threaded {rest:.2f}, serial {serial:.3f}")
        print(f"  the messages of one rank: {1e6 * per_rank:.1f} µs")
        print("ACE cost | cores | threads | MB out | MB back | pack and merge, core ms |", end=" ")
        print("slowest rank, ms | step, ms | speed-up")
        for cores in CORES:
            for dearer in (1, 30):
                splits = np.arange(1, min(NODE, cores - 1) + 1)
                ideal = rest / splits + np.maximum(eam / splits, dearer * ace / (cores - splits))
                threads = int(splits[ideal.argmin()])
                found = measure_exchange(setup, model, switch.placed, jobs, cores - threads)
                step = serial + found.serial + (rest + found.threaded) / threads
                step += (cores - threads) * per_rank + (found.out + found.back) / BANDWIDTH
                step += max(eam / threads, dearer * found.slowest)
                print(
                    f"{dearer} | {cores} | {threads} | {found.out / 1e6:.0f} | "
                    f"{found.back / 1e6:.0f} | {1e3 * (found.threaded + found.serial):.0f} "
                    f"({1e3 * found.serial:.0f} serial) | {1e3 * dearer * found.slowest:.0f} | "
                    f"{1e3 * step:.0f} | {(whole + (dearer - 1) * ace) / step:.0f}"
                )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        keep_freed_memory()
        model_scaling(Path(sys.argv[1]))
    else:
        time_messages()
