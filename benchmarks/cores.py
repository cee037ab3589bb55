"""Two cores against one, and the serial share of a step.  Usage: cores.py CONFIG..."""

import sys
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from harness import interleaved, served, structure_of

from apserver.benchmark import time_steps
from apserver.loading import Setup
from apserver.memory import keep_freed_memory


def measure(config: Path) -> None:
    atoms = structure_of(config)
    with served(config, 1) as one, served(config, 2) as two:
        request = one.pack(atoms.positions, atoms.cell)
        times = interleaved([partial(peer.exchange, request) for peer in (one, two)], 20, 3)
    with closing(Setup(config, 1)) as setup:
        serial = time_steps(setup).serial_share
    ratios = np.percentile(times[:, 0] / times[:, 1], [25, 50, 75]).round(2)
    print(
        f"{config.parent.name}: two cores give {ratios} (quartiles); serial share {serial:.2%}",
        flush=True,
    )


if __name__ == "__main__":
    keep_freed_memory()
    for name in sys.argv[1:]:
        measure(Path(name))
