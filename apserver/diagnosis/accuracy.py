"""Measure a simulation's forces against all-ACE, and against its own energy."""

from typing import NamedTuple

import numpy as np

from apserver.adaptive import Simulation
from apserver.arrays import Flags, Floats
from apserver.diagnosis.defects import Census, find_defects
from apserver.geometry.frame import in_atom_order
from apserver.result import Result
from apserver.structure import Structure
from apserver.switching.halo_sum import within

SEAM_REACH = 2.5  # Å from a mixed atom
STEP = 1e-4  # Å


class Comparison(NamedTuple):
    """One frame. The arrays follow the structure's atom order."""

    result: Result
    precise_forces: Floats
    groups: dict[str, Flags]
    census: Census

    @property
    def errors(self) -> Floats:
        return self.result.forces - self.precise_forces


def compare(simulation: Simulation, moved: Structure, neighbours: int) -> Comparison:
    """`neighbours` is the shell by which defects are found, or 0 to find none."""
    positions, cell = moved.positions, moved.cell
    result, fixed = simulation.compute(positions, cell, descriptor=True), simulation.fixed
    simulation.hold(np.zeros_like(fixed))
    try:
        precise = simulation.compute(positions, cell)
    finally:
        simulation.hold(fixed)
    frame, switch = simulation.place(positions, cell), result.switching
    defects = np.zeros(len(frame.atoms), np.bool_)
    if neighbours:
        defects = find_defects(simulation, frame, positions, neighbours)
    mixed = (switch > 0) & (switch < 1)
    seam = within(frame, mixed[frame.atoms] & (frame.atoms >= 0), SEAM_REACH, simulation.team)
    groups = {
        "fast": switch == 1,
        "mixed": mixed,
        "precise": switch == 0,
        "seam": in_atom_order(frame, seam * 1.0) > 0,
        "defect": in_atom_order(frame, defects * 1.0) > 0,
    }
    census = Census(frame, defects, switch[frame.atoms], result.descriptor[frame.atoms])
    return Comparison(result, precise.forces, groups, census)


def root_mean_square(values: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def derivative_errors(
    simulation: Simulation, moved: Structure, result: Result
) -> tuple[float, float]:
    """Return how far a force (eV/Å) and the virial (eV an atom) are from finite differences.

    The push moves the most mixed atoms, a fast and a precise one at once.
    """
    random, switch = np.random.default_rng(0), result.switching
    chosen = [*np.argsort(np.abs(switch - 0.5))[:4], switch.argmin(), switch.argmax()]
    push, strain = np.zeros_like(moved.positions), random.normal(0, 0.03, (3, 3))
    push[chosen] = random.normal(size=(len(chosen), 3))
    push /= np.linalg.norm(push)

    def slope(positions: Floats, cell: Floats) -> float:
        def energies(h: float) -> Floats:
            given = moved.positions + h * positions, moved.cell + h * cell
            return simulation.compute(*given).atom_energies

        near, far = energies(STEP) - energies(-STEP), energies(2 * STEP) - energies(-2 * STEP)
        return float(np.sum(8 * near - far) / (12 * STEP))

    of_force = slope(push, np.zeros((3, 3))) + np.sum(push * result.forces)
    of_virial = slope(moved.positions @ strain, moved.cell @ strain) + np.sum(
        strain * result.virial
    )
    return abs(float(of_force)), abs(float(of_virial / np.linalg.norm(strain))) / len(push)
