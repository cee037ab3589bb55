"""Millions of tungsten atoms, and vacuum.  Usage: size.py CONFIG [MILLIONS]

CONFIG has tungsten potentials. Two million atoms are the default.
"""

import math
import re
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.build import bulk
from harness import Peer, interleaved, served, variant

RANDOM = np.random.default_rng(0)


def tungsten(*cells: int) -> Any:
    atoms = bulk("W", "bcc", a=3.18, cubic=True) * cells
    atoms.positions += RANDOM.normal(0, 0.035, (len(atoms), 3))
    return atoms


def slab(width: int) -> Any:
    """Equally thick at any width, so that the precise share is the same."""
    atoms = tungsten(width, width, 100)
    atoms.center(vacuum=20.0, axis=2)
    return atoms


def peak_bytes(peer: Peer) -> int:
    """The server's peak, which includes the shared arrays, and what each worker has of its own."""

    def field(process: Path, name: str) -> int:
        return 1024 * int(re.search(rf"{name}:\s+(\d+)", (process / "status").read_text())[1])

    server, *others = peer.processes()
    return field(server, "VmHWM") + sum(field(each, "RssAnon") for each in others)


def measure_size(config: Path, millions: float, cores: int) -> None:
    small, large = slab(32), slab(math.ceil(math.sqrt(millions * 1e6 / 200)))
    with variant(config, small) as few, variant(config, large) as many, served(few, cores) as first:
        start = time.perf_counter()
        with served(many, cores) as second:
            print(f"{len(large)} atoms, {cores} cores: set-up {time.perf_counter() - start:.0f} s")
            steps = [
                partial(p.exchange, p.pack(a.positions, a.cell))
                for p, a in ((first, small), (second, large))
            ]
            times = (
                interleaved(steps, 8)[5:] / [len(small), len(large)] * 1e6
            )  # after the audit's early looks
            print(
                f"  µs per atom, at {len(small)} and {len(large)}:",
                np.median(times, axis=0).round(2),
            )
            peak = peak_bytes(second)
            print(
                f"  {second.precise_share:.1%} ACE; peak memory {peak / 1e9:.2f} GB,",
                f"or {peak / len(large):.0f} bytes an atom",
            )


def measure_vacuum(config: Path) -> None:
    tight = tungsten(24, 24, 24)
    tight = tight[np.linalg.norm(tight.positions - 38, axis=1) < 36]
    tight.center(vacuum=10.0)
    roomy = tight.copy()
    roomy.cell = [10_000] * 3
    with (
        variant(config, tight) as a,
        variant(config, roomy) as b,
        served(a, 1) as first,
        served(b, 1) as second,
    ):
        steps = [
            partial(p.exchange, p.pack(s.positions, s.cell))
            for p, s in ((first, tight), (second, roomy))
        ]
        times = interleaved(steps, 30)
    print(f"a particle in 10,000 Å over a tight box: {np.median(times[:, 1] / times[:, 0]):.2f}")


if __name__ == "__main__":
    measure_vacuum(Path(sys.argv[1]))
    measure_size(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 2.0, cores=2)
