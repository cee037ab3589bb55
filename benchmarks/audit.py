"""The audit's cost, and its warnings.  Usage: audit.py CONFIG KELVIN [STEPS [REPEAT [CORES]]]

It runs Langevin dynamics, with the structure repeated so many times along each axis.
"""

import logging
import sys
from itertools import islice
from pathlib import Path

import numpy as np
from harness import structure_of, with_structure

import apserver
from apserver.workflows.bulk.dynamics import SETTLING, thermal_frames


def measure(config: Path, kelvin: float, steps: int, repeat: int, cores: int) -> None:
    with (
        with_structure(config, structure_of(config) * repeat) as scratch,
        apserver.load(scratch, cores=cores) as potential,
    ):
        system, audit = potential._system, potential._system.run.audit
        frames = thermal_frames(
            lambda f: potential.compute(f.positions, f.cell, descriptor=False).forces,
            system.structure,
            kelvin,
            np.random.default_rng(0),
            stride=1,
        )
        worst = max(audit.latest.excess for _ in islice(frames, steps - SETTLING + 1))
    seconds = dict(system.run.clock.seconds)
    share = (own := seconds.pop("audit")) / sum(seconds.values())
    print(
        f"{config}: {sum(system.run.counts)} atoms, {audit.requests} steps, {audit.looks} looks; "
        f"the audit adds {own:.2f} s or {share:.2%}; worst error {worst:.0%} of its tolerance; "
        f"{len(audit.warnings)} warnings"
    )


if __name__ == "__main__":
    logging.getLogger("apserver").setLevel(logging.WARNING)
    numbers = [int(each) for each in sys.argv[3:]]
    measure(Path(sys.argv[1]), float(sys.argv[2]), *numbers, *(10_000, 1, 1)[len(numbers) :])
