"""Rows of the fit for the force constants, so that a precise zone has no false entropy.

If the fast model is stiffer by δ ln ω on average, every atom that turns precise gains an entropy
of 3k δ ln ω. A point defect has some 300 of them, so that mean has to be right to a part in 10,000.
"""

from functools import partial

import numpy as np
from ase import units
from ase.data import atomic_masses

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.phonons import MOVE, PhononCell
from apserver.workflows.calibrate.triplets.design import ModelForm, design_of
from apserver.workflows.calibrate.triplets.least_squares import LeastSquares

# A relative error, times these and the forces at room temperature, counts as a force error.
EACH = 500, 750, 1100, 1600  # the root mean square of δω, over the highest ω; the least that does
MEAN = 1e5  # the mean of δ ln ω
ROOM = 300.0  # K
GOOD_PHONONS = 0.02  # the error of any frequency, as a share of the highest


class ForceConstants:
    """The precise model's phonons, and what they ask of a fast model of any form."""

    def __init__(self, cell: PhononCell, precise: Probe) -> None:
        self._cell, self.modes = cell, cell.modes(lambda frame, _: precise(frame).forces)
        self._squares = self.modes.squares[self.modes.are_real]
        stiffness = self._squares.mean() / np.mean(1 / atomic_masses[cell.block.numbers])
        self._force = float(np.sqrt(units.kB * ROOM * stiffness))

    def add_to(self, problem: LeastSquares) -> float:
        """Add the rows, last of all, and return the largest δω over the highest ω.

        They get no more emphasis than they need, since it is taken from large strains.
        """
        errors, before = self._errors(problem.form), 0.0
        mean = np.sqrt(self._squares.max() / self._squares) @ errors / len(errors)
        problem.add_thermal_mean(MEAN * self._force, mean, -1 / 3)
        for emphasis in EACH:
            problem.add_rows(
                self._force * np.sqrt((emphasis**2 - before**2) / len(errors)) * errors
            )
            largest, before = float(np.abs(errors @ np.append(problem.solve(), -1)).max()), emphasis
            if largest <= GOOD_PHONONS:
                break
        return largest

    def _errors(self, form: ModelForm) -> Floats:
        """Return rows, as `LeastSquares` takes them, of each δω over the highest ω."""
        designed = self._cell.squares_of(self.modes, partial(_forces, form, self._cell.block))
        rows = np.column_stack([designed[self.modes.are_real], self._squares])
        return np.asarray(rows / (2 * np.sqrt(self._squares * self._squares.max()))[:, None])


def _forces(form: ModelForm, sites: Structure, frame: Structure, atom: int) -> Floats:
    """Return (atoms, 3, columns), from the energies that can change as one atom moves."""
    reach = max(form.knots.cutoff, form.basis.cutoff) + 2 * MOVE
    weights = np.zeros(len(frame.species))
    weights[[atom, *Surroundings(sites, reach).bonds(np.array([atom])).partners]] = 1.0
    design = design_of(form, frame, weights)
    forces = np.zeros((len(weights), 3, design.forces.shape[1]))
    forces[design.touched] = design.forces.reshape(len(design.touched), 3, -1)
    return forces
