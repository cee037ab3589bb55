"""What small systems and short runs pay.  Usage: latency.py CONFIG (with copper potentials)"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from harness import COMMAND, interleaved, seconds, served, use_one_core, variant

from apserver.method.step import evaluate
from apserver.parallel.local.arena import Arena, view_arrays
from apserver.runtime.process import keep_freed_memory
from apserver.setup.loading import load_system

SOME_PRECISE = "[[switching.fixed]]\nindices = [0, 1, 2, 3, 4, 5, 6, 7]\nvalue = 0.0\n"


class InProcess:
    """Stands in for a worker, to give the time of a step that has no pool."""

    def __init__(self, arena: Arena) -> None:
        self._arena, self._step, self.refusal = arena, None, None

    def begin(self, _: int, model: Any, layout: Any) -> None:
        self._step = self._step or view_arrays(self._arena, layout)
        model.evaluate(*self._step)

    def wait(self) -> float:
        return 1e-4

    def stop(self) -> None:
        pass


def measure_overhead(config: Path, atoms: Any, name: str) -> None:
    with closing(load_system(config, 1)) as system, served(config, 1) as peer:
        pool = system.setup.pool
        pool.workers[0].stop()
        pool.workers[0] = InProcess(pool._arena)
        direct = partial(evaluate, system.mixture, atoms.positions, atoms.cell[:])
        times = interleaved(
            [direct, partial(peer.exchange, peer.pack(atoms.positions, atoms.cell))], 60, 30
        )
    added = np.median(times[:, 1] - times[:, 0])
    print(
        f"{name}: a step takes {1e3 * np.median(times[:, 0]):.2f} ms;",
        f"socket and pool add {1e3 * added:.2f} ms",
    )


def first_answer(config: Path, atoms: Any, **environment: str) -> float:
    start = time.perf_counter()
    with served(config, len(os.sched_getaffinity(0)), **environment) as peer:
        peer.exchange(peer.pack(atoms.positions, atoms.cell))
        return time.perf_counter() - start


def measure_start(config: Path, atoms: Any) -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (first_answer(config, atoms, APSERVER_CACHE=cache) for _ in range(6))
    cores = len(os.sched_getaffinity(0))
    print(f"first answer on {cores} core(s): cold {cold:.0f} s, warm {np.median(warm):.2f} s")


def measure_idle(config: Path, atoms: Any) -> None:
    with served(config, 2) as peer:

        def ticks() -> int:
            fields = [
                (path / "stat").read_text().rpartition(")")[2].split() for path in peer.processes()
            ]
            return sum(int(own[11]) + int(own[12]) for own in fields)

        peer.exchange(peer.pack(atoms.positions, atoms.cell))
        before = ticks()
        time.sleep(5)
        print(f"CPU time in 5 idle seconds: {(ticks() - before) / os.sysconf('SC_CLK_TCK'):.2f} s")


if __name__ == "__main__":
    keep_freed_memory()
    copper = bulk("Cu", a=3.63, cubic=True) * 4
    copper.rattle(0.05)
    show_help = partial(subprocess.check_output, [*COMMAND, "--help"])
    print(f"--help: {np.median([seconds(show_help) for _ in range(9)]):.2f} s")
    with (
        variant(Path(sys.argv[1]), copper) as fast,
        variant(Path(sys.argv[1]), copper, SOME_PRECISE) as mixed,
    ):
        measure_idle(mixed, copper)
        measure_start(mixed, copper)
        use_one_core()
        measure_start(mixed, copper)
        measure_overhead(fast, copper, "256 fast atoms")
        measure_overhead(mixed, copper, "256 atoms, 8 precise")
