"""Two cores against one, and the serial share of a step.  Usage: cores.py CONFIG..."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from harness import interleaved, served, structure_of

from apserver.ipi.wire import Wire
from apserver.runtime.process import keep_freed_memory
from apserver.setup.loading import load_system
from apserver.workflows.bench import time_steps


def copying(count: int) -> float:
    """Return the processor seconds in which the server's end of a socket takes and gives a step."""
    ours, theirs = socket.socketpair()
    wire, payload, times = Wire(ours), bytearray(24 * count), []

    def integrator() -> None:
        theirs.sendall(payload)
        theirs.recv_into(payload, 0, socket.MSG_WAITALL)

    with ours, theirs, ThreadPoolExecutor() as side:
        for _ in range(15):
            other, start = side.submit(integrator), time.thread_time()
            wire.send(wire.read_floats(count, 3))
            times.append(time.thread_time() - start)
            other.result()
    return np.median(times)


def measure(config: Path) -> None:
    """The machine's own limit is what two independent one-core servers get done side by side."""
    atoms = structure_of(config)
    with (
        served(config, 1) as one,
        served(config, 1) as twin,
        served(config, 2) as two,
        ThreadPoolExecutor() as side,
    ):
        request = one.pack(atoms.positions, atoms.cell)

        def both() -> None:
            other = side.submit(twin.exchange, request)
            one.exchange(request)
            other.result()

        times = interleaved(
            [partial(one.exchange, request), partial(two.exchange, request), both], 25, 2
        )
    with closing(load_system(config, 1)) as system:
        timing = time_steps(system.mixture)
    gain, limit = np.median(times[:, :1] / times[:, [1, 2]], axis=0)
    print(
        f"{config.parent.name}: two cores give {gain:.2f}, two separate servers {2 * limit:.2f};",
        f"serial share {timing.serial_share:.2%},",
        f"and a socket's copies {copying(len(atoms)) / timing.seconds:.2%}",
        flush=True,
    )


if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:]:
        measure(Path(name))
