"""Each kernel's share of peak arithmetic, beside LAMMPS's EAM and pyace.

Usage: kernels.py CONFIG...   (one element, an eam/fs or eam/alloy file, a cell wider than r_hi)

Operations are counted from the equations, for the bonds within the cutoff only: searching,
shuffling and padding count as loss. A fused multiply-add is two operations.
"""

import sys
from contextlib import closing
from itertools import product
from pathlib import Path
from typing import Any

import numba
import numpy as np
from ase.build import bulk
from harness import lammps_eam, potentials_of, seconds, structure_of, use_one_core

from apserver.models.ace.pyace_import import import_pyace
from apserver.runtime.process import keep_freed_memory
from apserver.runtime.simd.lanes import splat, total
from apserver.setup.loading import load_system
from apserver.setup.request import Request
from apserver.setup.system import System
from apserver.workflows.bench import time_all_precise, time_steps

CSP_PAIR, AVERAGE_BOND, GRADIENT_BOND, EAM_PAIR = 54, 23, 45, 74  # operations


@numba.njit
def multiply_adds(count: int, x: float) -> float:
    k = splat(x)
    a, b, c, d, e, f, g, h = k, k + 1.0, k + 2.0, k + 3.0, k + 4.0, k + 5.0, k + 6.0, k + 7.0
    for _ in range(count):
        a, b, c, d, e, f, g, h = (
            a * k + k,
            b * k + k,
            c * k + k,
            d * k + k,
            e * k + k,
            f * k + k,
            g * k + k,
            h * k + k,
        )
    return total(a + b + c + d + e + f + g + h)


def neighbours(atoms: Any, centres: Any, radius: float) -> int:
    """Estimate the number of bonds of some atoms from a sample of them."""
    shifts = np.array(list(product((-1, 0, 1), repeat=3))) @ atoms.cell[:]
    images = (atoms.get_positions(wrap=True)[None] + shifts[:, None]).reshape(-1, 3)
    sample = np.random.default_rng(0).permutation(atoms.get_positions(wrap=True)[centres])[:60]
    counts = [np.count_nonzero(np.linalg.norm(images - x, axis=1) < radius) - 1 for x in sample]
    return int(np.mean(counts or [0]) * np.count_nonzero(centres))


def operations(system: System, atoms: Any) -> dict[str, float]:
    setup, switching = (
        system.setup,
        system.compute(Request(atoms.positions, atoms.cell[:])).switching,
    )
    ace = setup.engine.precise.evaluator(system.structure.elements)
    shape, polynomial, r_hi = ace.shape, ace.tables.polynomial, setup.config.switching.r_hi
    bond = (
        2 * (2 * shape.terms - 3) * sum(shape.channels)
        + 6 * shape.moments
        + 12 * (shape.lmax + 1) ** 2
    )
    centre = len(polynomial.coefficients) * (
        8 * len(polynomial.terms) + 32 * (len(polynomial.term_bounds) - 1)
    )
    return {
        "csp": CSP_PAIR * setup.config.switching.neighbours / 2 * len(atoms),
        "average": AVERAGE_BOND * neighbours(atoms, switching < 1, r_hi),
        "gradient": GRADIENT_BOND * neighbours(atoms, (switching > 0) & (switching < 1), r_hi),
        "eam": EAM_PAIR / 2 * neighbours(atoms, switching > 0, setup.engine.fast.reach),
        "ace": bond * neighbours(atoms, switching < 1, ace.tables.cutoffs[0])
        + centre * np.sum(switching < 1),
    }


def pyace(symbol: str, path: Path) -> float:
    """Return the seconds an atom of its evaluator alone, on a small crystal."""
    atoms = bulk(symbol, cubic=True) * 6
    atoms.rattle(0.05)
    calculator = import_pyace("this benchmark").PyACECalculator(str(path))
    calculator.get_forces(atoms)
    return np.median([seconds(calculator.ace.compute, calculator.ae) for _ in range(3)]) / len(
        atoms
    )


def measure(config: Path, peak: float) -> None:
    atoms, (fast, precise) = structure_of(config), potentials_of(config)
    per_atom = 1e6 / len(atoms)
    with closing(load_system(config, 1)) as system:
        timing, all_ace, counted = (
            time_steps(system.mixture),
            time_all_precise(system),
            operations(system, atoms),
        )
    print(
        f"{config.parent.name}, µs per atom: apserver {timing.seconds * per_atom:.2f},",
        f"its all-ACE {all_ace.seconds * per_atom:.1f},",
        f"LAMMPS EAM {lammps_eam(atoms, fast) * per_atom:.2f},",
        f"pyace {pyace(atoms.symbols[0], precise) * 1e6:.0f}",
    )
    for phase, count in counted.items():
        if phase != "ace" and system.mixture.is_all_fixed:
            continue
        time = timing.phases[phase]
        print(f"  {phase:9}{time * per_atom:7.2f} µs{count / time / peak:7.1%} of peak", flush=True)


if __name__ == "__main__":
    use_one_core()
    keep_freed_memory()
    best = min(seconds(multiply_adds, 1_000_000, 0.5) for _ in range(200))
    print(f"peak: {0.128 / best:.1f} GFLOP/s")
    for name in sys.argv[1:]:
        measure(Path(name), 128e6 / best)
