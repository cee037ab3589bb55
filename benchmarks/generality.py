"""Does the speed hold when the input is less tidy?  Usage: generality.py CONFIG..."""

import sys
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from ase import units
from harness import Peer, interleaved, seconds, served, structure_of, use_one_core, variant

HOT_STEPS = 1000
RANDOM = np.random.default_rng(0)


def ratio(base: Any, other: Any) -> str:
    times = interleaved([base, other], 30)
    return f"{np.median(times[:, 1] / times[:, 0]):.2f}"


def hot_run(peer: Peer, atoms: Any, base: Any) -> str:
    """MD with the velocities rescaled to 600 K. Every tenth step also times the base case."""
    x, mass = atoms.get_positions(), atoms.get_masses()[:, None]
    v, hot, cold, shares = RANDOM.normal(size=x.shape) / np.sqrt(mass), [], [], []
    for step in range(HOT_STEPS):
        v *= np.sqrt(600 * units.kB / np.mean(mass * v * v))
        x += units.fs * v
        request, answer = peer.pack(x, atoms.cell), []
        hot.append(seconds(lambda r=request, a=answer: a.append(peer.forces(r))))
        v += units.fs * answer[0] / mass
        shares.append(peer.precise_share)
        if step % 10 == 0:
            cold.append(seconds(base))
    return f"{np.mean(hot) / np.mean(cold):.2f} ({np.mean(shares):.1%} ACE)"


def measure(config: Path) -> None:
    atoms = structure_of(config)
    triclinic = atoms.copy()  # the same crystal, so that the work is the same
    triclinic.cell[1] += atoms.cell[0] * 0.5
    triclinic.cell[2] += atoms.cell[1] * 0.5
    triclinic.rotate(25, (1, 2, 3), rotate_cell=True)
    with served(config, 1) as peer:
        base = partial(peer.exchange, peer.pack(atoms.positions, atoms.cell))
        base()
        found = {"base": f"{peer.precise_share:.1%} ACE"}
        for name, other in (
            ("triclinic", triclinic),
            ("shuffled", atoms[RANDOM.permutation(len(atoms))]),
        ):
            with variant(config, other) as path, served(path, 1) as second:
                found[name] = ratio(
                    base, partial(second.exchange, second.pack(other.positions, other.cell))
                )
        with served(config, 1) as second:
            # Beads lie apart, and each is wrapped in its own way.
            beads = [
                atoms.positions + RANDOM.normal(0, 0.01, (len(atoms), 3)) + RANDOM.normal(0, 0.5, 3)
                for _ in range(4)
            ]
            wrapped = [
                x + RANDOM.integers(-2, 3, x.shape) * atoms.pbc @ atoms.cell[:] for x in beads
            ]
            requests = cycle([second.pack(x, atoms.cell) for x in wrapped])
            found["wrapped beads"] = ratio(base, lambda: second.exchange(next(requests)))
        # Thermal g grows with the temperature, and thresholds for 300 K would make all atoms mixed.
        for factor in (2, 3):
            with variant(config, atoms, raised=factor - 1) as path, served(path, 1) as second:
                found[f"600 K, d_lo × {factor}"] = hot_run(second, atoms, base)
    print(config.parent.name, *(f"{name}: {value};" for name, value in found.items()), flush=True)


if __name__ == "__main__":
    use_one_core()
    print("Time a step, relative to the configuration's own structure:")
    for name in sys.argv[1:]:
        measure(Path(name))
