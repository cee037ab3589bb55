"""Defects in cells of any crystal: vacancies, rigid slip, and their relaxation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import Bounds, minimize

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.method.mixture import Mixture
from apserver.method.step import step_at
from apserver.parallel.probe import Answer, Probe
from apserver.runtime.arrays import Floats, Ints

LONGEST_SLIP, FALLEN = 0.6, 0.65  # nearest distances
STEP, STEPS = 0.15, 16  # Å, about the first of a relaxation; and about how many it takes
WAYS = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, 2], [2, 1], [1, -2], [2, -1]])


def without(frame: Structure, atoms: int | Ints) -> Structure:
    kept = ~np.isin(np.arange(len(frame.species)), atoms)
    return replace(frame, species=frame.species[kept], positions=frame.positions[kept])


def cut(cell: Structure, height: float, shift: Floats) -> Structure:
    """Cut along a and b at a fractional height, and shift one side."""
    fractional = (cell.positions @ np.linalg.inv(cell.cell) - [0, 0, height]) % 1
    vectors = cell.cell + np.outer([0, 0, 1], shift)
    return replace(cell, positions=fractional @ cell.cell, cell=vectors)


def easy_slips(cells: list[Structure], model: Probe, nearest: float) -> list[list[Structure]]:
    """Return, from the easiest, the paths of rigid slip that dislocations would take."""
    found = []
    for cell in cells:
        heights = np.unique((cell.positions @ np.linalg.inv(cell.cell))[:, 2].round(5) % 1)
        ways = WAYS @ cell.cell[:2]
        ways *= LONGEST_SLIP * nearest / np.linalg.norm(ways, axis=1, keepdims=True)
        base, area = model(cell).energies.sum(), np.linalg.norm(np.cross(*cell.cell[:2]))
        tried = {}  # by energy, so that those alike by symmetry count once
        for height, way in product((heights[:3] + heights[1:4]) / 2, [*ways, *-ways]):
            energy = (model(cut(cell, height, 0.7 * way)).energies.sum() - base) / area
            tried[round(energy, 4)] = cell, height, way
        found += sorted(tried.items(), key=lambda each: each[0])[:2]
    return [
        [cut(cell, height, step * way) for step in np.linspace(0, 1, 15)]
        for _, (cell, height, way) in sorted(found, key=lambda each: each[0])
    ]


def relaxed(
    start: Structure,
    model: Callable[[Structure], Answer],
    nearest: float,
    steps: int = STEPS,
    held: Sequence[int] = (),
    small_force: float = 3e-3,
) -> Structure:
    """A model may have a hole at short distances. If atoms fall in, return the start."""

    def energy(moves: Floats) -> tuple[float, Floats]:
        found = model(replace(start, positions=start.positions + STEP * moves.reshape(-1, 3)))
        return found.energies.sum(), -STEP * found.forces.ravel() * free

    free = np.repeat(~np.isin(np.arange(len(start.species)), held), 3)
    limit, options = 0.12 * nearest / STEP, {"gtol": small_force * STEP, "ftol": 0, "maxfun": steps}
    keys = {"jac": True, "bounds": Bounds(-limit, limit), "options": options}
    moves = minimize(energy, np.zeros(start.positions.size), method="L-BFGS-B", **keys).x
    found = replace(start, positions=start.positions + STEP * moves.reshape(-1, 3))
    return start if len(find_bonds(found, FALLEN * nearest).lengths) else found


def answer_of(mixture: Mixture, frame: Structure) -> Answer:
    """Evaluate a mixed potential as a `Probe` does one model."""
    result = step_at(mixture, frame).result
    return Answer(result.atom_energies, result.forces, result.virial)
