"""Measure a simulation's forces against the precise model alone, and against its own energy."""

from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import in_atom_order
from apserver.method.adaptive import AdaptivePotential
from apserver.method.result import Result
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Flags, Floats
from apserver.setup.defects import Census, find_defects
from apserver.switching.aggregates.halo_sum import within

SEAM_REACH = 2.5  # Å from a mixed atom
STEP, ROUGH_STEP = 1e-4, 2e-2  # Å; the second is for a model in single precision
# eV times the rounding: four standard deviations of the hundred energies that one push changes,
# each of which is off by some 60 roundings in an ACE.
ROUNDINGS = 2400


class Comparison(NamedTuple):
    """One frame. The arrays follow the structure's atom order."""

    result: Result
    precise: Result
    groups: dict[str, Flags]
    census: Census

    @property
    def errors(self) -> Floats:
        return self.result.forces - self.precise.forces


def compare(adaptive: AdaptivePotential, moved: Structure, neighbours: int) -> Comparison:
    """`neighbours` is the shell by which defects are found, or 0 to find none."""
    positions, cell = moved.positions, moved.cell
    result, fixed = adaptive.compute(positions, cell, descriptor=True), adaptive.fixed
    adaptive.hold(np.zeros_like(fixed))
    try:
        precise = adaptive.compute(positions, cell)
    finally:
        adaptive.hold(fixed)
    placed, switch = adaptive.place(positions, cell), result.switching
    defects = np.zeros(len(placed.atoms), np.bool_)
    if neighbours:
        defects = find_defects(adaptive, placed, moved, neighbours)
    mixed = (switch > 0) & (switch < 1)
    seam = within(placed, mixed[placed.atoms] & (placed.atoms >= 0), SEAM_REACH, adaptive.team)
    groups = {
        "fast": switch == 1,
        "mixed": mixed,
        "precise": switch == 0,
        "seam": in_atom_order(placed, seam * 1.0) > 0,
        "defect": in_atom_order(placed, defects * 1.0) > 0,
    }
    census = Census(moved, placed, defects, switch[placed.atoms], result.descriptor[placed.atoms])
    return Comparison(result, precise, groups, census)


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def derivative_noise(engine: Engine) -> float:
    """Return what rounding alone may give `derivative_errors`."""
    return ROUNDINGS * _rounding(engine) / _step_for(engine)


def _rounding(engine: Engine) -> float:
    return max(engine.fast.rounding, engine.precise.rounding)


def _step_for(engine: Engine) -> float:
    return ROUGH_STEP if _rounding(engine) > 1e-12 else STEP


def derivative_errors(
    adaptive: AdaptivePotential, moved: Structure, result: Result
) -> tuple[float, float]:
    """Return how far a force (eV/Å) and the virial (eV an atom) are from finite differences.

    The push moves the most mixed atoms, a fast and a precise one at once.
    """
    random, switch = np.random.default_rng(0), result.switching
    chosen = [*np.argsort(np.abs(switch - 0.5))[:4], switch.argmin(), switch.argmax()]
    push, strain = np.zeros_like(moved.positions), random.normal(0, 0.03, (3, 3))
    push[chosen] = random.normal(size=(len(chosen), 3))
    push /= np.linalg.norm(push)
    step = _step_for(adaptive.engine)

    def slope(positions: Floats, cell: Floats) -> float:
        def energies(h: float) -> Floats:
            given = moved.positions + h * positions, moved.cell + h * cell
            return adaptive.compute(*given).atom_energies

        near, far = energies(step) - energies(-step), energies(2 * step) - energies(-2 * step)
        return float(np.sum(8 * near - far) / (12 * step))

    of_force = slope(push, np.zeros((3, 3))) + np.sum(push * result.forces)
    of_virial = slope(moved.positions @ strain, moved.cell @ strain) + np.sum(
        strain * result.virial
    )
    return abs(float(of_force)), abs(float(of_virial / np.linalg.norm(strain))) / len(push)
