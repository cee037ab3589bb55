"""Two cores against one, and the serial share of a step.  Usage: cores.py CONFIG..."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from harness import interleaved, served, structure_of

from apserver.runtime.memory import keep_freed_memory
from apserver.setup.loading import load_setup
from apserver.workflows.bench import time_steps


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
            [partial(one.exchange, request), partial(two.exchange, request), both], 25, 3
        )
    with closing(load_setup(config, 1)) as setup:
        serial = time_steps(setup).serial_share
    gain, limit = np.median(times[:, :1] / times[:, [1, 2]], axis=0)
    print(
        f"{config.parent.name}: two cores give {gain:.2f}, two separate servers {2 * limit:.2f};",
        f"serial share {serial:.2%}",
        flush=True,
    )


if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:]:
        measure(Path(name))
