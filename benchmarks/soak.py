"""Four clients, while workers are killed and stopped at random.  Usage: soak.py [STEPS]

Two clients speak ZeroMQ and two i-PI; one opens a new simulation every few requests. Every answer
is compared with one from a separate process that has had no fault. The exit status is 1 if any
is lost or wrong, or the server has grown.
"""

import itertools
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.build import bulk
from harness import COMMAND, Peer

import apserver
from apserver_clients import Client

EXAMPLE = Path(__file__).parents[1] / "examples/slab/apserver.toml"
GEOMETRIES = 50  # for each client, so that an answer to another request would show
FAULT_SECONDS = (2.0, 8.0)  # between faults
TOLERANCE = 1e-10  # eV/Å; i-PI's units cost some bits
REOPEN = 20  # requests
MOST_GROWTH = 2.0  # MB

Forces = Callable[[Any, Any], Any]
RANDOM = random.Random(0)


def prepare(folder: Path) -> tuple[Path, Any, list[list[tuple[Any, Any]]]]:
    """Return the configuration, the cell, and each client's positions with their forces."""
    slab = bulk("Cu", a=3.63, cubic=True) * (2, 2, 7)
    slab.center(vacuum=10.0, axis=2)
    slab.rattle(0.04, seed=1)
    ase.io.write(folder / "structure.extxyz", slab)
    config, cell = Path(shutil.copy(EXAMPLE, folder)), slab.cell[:]
    moves = np.random.default_rng(0).normal(0, 0.02, (4, GEOMETRIES, len(slab), 3))
    with apserver.load(config, cores=1) as potential:
        cases = [
            [(x, potential.compute(x, cell).forces) for x in own] for own in slab.positions + moves
        ]
    return config, cell, cases


@contextmanager
def serving(config: Path) -> Iterator[tuple[int, Client, list[Forces]]]:
    """Yield the server's process id, a client for its status, and the four that compute."""
    folder, endpoint = config.parent, f"ipc://{config.parent}/server.sock"
    options = [
        "--zmq",
        endpoint,
        "--ipi",
        "unix:a",
        "--ipi",
        "unix:b",
        "--ipi-prefix",
        f"{folder}/",
    ]
    options += ["--cores", "2", "--worker-timeout", "2"]
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(f"{folder}/{name}", family=socket.AF_UNIX))
            for name in "ab"
        ]
        server = subprocess.Popen([*COMMAND, "serve", str(config), *options])
        stack.callback(server.wait)
        stack.callback(server.terminate)
        status, first, second = (stack.enter_context(Client(endpoint)) for _ in range(3))
        reference, requests = ase.io.read(folder / "structure.extxyz"), itertools.count()

        def reopening(*request: Any) -> Any:
            if next(requests) % REOPEN == 0:
                second.open(reference)  # which closes the one before
            return second.compute(*request).forces

        clients: list[Forces] = [lambda *request: first.compute(*request).forces, reopening]
        for listener in listeners:
            peer = Peer(stack.enter_context(listener.accept()[0]), server.pid)
            clients.append(lambda *request, peer=peer: peer.forces(peer.pack(*request)))
        yield server.pid, status, clients


def drive(forces: Forces, cases: list[tuple[Any, Any]], cell: Any, steps: int) -> float:
    """Return the largest error."""
    chosen = (cases[step % len(cases)] for step in range(steps))
    return float(np.max([np.abs(forces(x, cell) - right).max() for x, right in chosen]))


def usage_of(pid: int) -> tuple[float, int, int]:
    """Return the resident MB, the descriptors and the threads."""
    status = Path(f"/proc/{pid}/status").read_text()
    kilobytes, threads = (
        int(re.findall(rf"{key}:\s+(\d+)", status)[0]) for key in ("VmRSS", "Threads")
    )
    return kilobytes / 1024, len(os.listdir(f"/proc/{pid}/fd")), threads


def harass(pid: int, status: Client, runs: list[Future[float]]) -> tuple[list[int], Any]:
    """Strike a worker now and then. Return the signals sent, and the usage before each."""
    signals, samples = [], []
    while wait(runs, RANDOM.uniform(*FAULT_SECONDS)).not_done:
        samples.append(usage_of(pid))
        if living := [each["pid"] for each in status.status()["workers"] if each["alive"]]:
            signals.append(signal.SIGSTOP if RANDOM.random() < 0.1 else signal.SIGKILL)
            with suppress(ProcessLookupError):
                os.kill(RANDOM.choice(living), signals[-1])
    return signals, np.array(samples)


def soak(steps: int) -> bool:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(4) as threads:
        config, cell, cases = prepare(Path(folder))
        with serving(config) as (pid, status, clients):
            start = time.monotonic()
            runs = [
                threads.submit(drive, forces, own, cell, steps // 4)
                for forces, own in zip(clients, cases, strict=True)
            ]
            signals, samples = harass(pid, status, runs)
            error, report = np.max([run.result() for run in runs]), status.status()
    closed = (steps // 4 - 1) // REOPEN * REOPEN  # requests, which have left the status
    answered = closed + sum(each["requests"] for each in report["simulations"])
    print(f"{answered} of {steps} requests answered in {time.monotonic() - start:.0f} s")
    print(f"largest error {error:.1e} eV/Å; {report['refused_requests']} refused")
    print(
        f"{signals.count(signal.SIGKILL)} workers killed, {signals.count(signal.SIGSTOP)} stopped,",
        f"{report['worker_replacements']} replaced",
    )
    if len(samples) < 4:
        sys.exit("that was too short to judge the memory: give more steps")
    early, *_, late = (np.median(quarter, axis=0) for quarter in np.array_split(samples, 4))
    for name, first, last in zip(("MB", "descriptors", "threads"), early, late, strict=True):
        print(f"server's {name}: {first:.1f} in the first quarter, {last:.1f} in the last")
    flat = (late - early <= [MOST_GROWTH, 0, 0]).all()
    return bool(answered == steps // 4 * 4 and error < TOLERANCE and flat)


if __name__ == "__main__":
    sys.exit(0 if soak(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000) else 1)
