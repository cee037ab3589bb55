"""Rows of the fit for the force constants, so that the fast model has no entropy of its own.

Where it is stiffer by δ ln ω on average, every atom that turns precise gains an entropy of
3k δ ln ω. A point defect has some 300 of them, so that mean has to vanish to a part in 10,000.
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

# A relative error, times these and the forces at room temperature, counts as a force error.
EACH = 1.5e3  # the root mean square of δω, over the highest ω
MEAN = 1e5  # the mean of δ ln ω
ROOM = 300.0  # K


class ForceConstants:
    """The precise model's phonons, and what they ask of a fast model of any form."""

    def __init__(self, cell: PhononCell, precise: Probe) -> None:
        self._cell, self.modes = cell, cell.modes(lambda frame, _: precise(frame).forces)
        self._squares = self.modes.squares[self.modes.are_real]
        stiffness = self._squares.mean() / np.mean(1 / atomic_masses[cell.block.numbers])
        self._force = float(np.sqrt(units.kB * ROOM * stiffness))

    def errors(self, form: ModelForm) -> Floats:
        """Return rows, as `LeastSquares` takes them, of each δω over the highest ω."""
        designed = self._cell.squares_of(self.modes, partial(_forces, form, self._cell.block))
        rows = np.column_stack([designed[self.modes.are_real], self._squares])
        return np.asarray(rows / (2 * np.sqrt(self._squares * self._squares.max()))[:, None])

    def weighted(self, errors: Floats) -> Floats:
        """Return the rows with their emphasis, and one more for the mean of δ ln ω."""
        mean = np.sqrt(self._squares.max() / self._squares) @ errors / len(errors)
        rows = np.vstack([EACH / np.sqrt(len(errors)) * errors, MEAN * mean])
        return np.asarray(self._force * rows)


def _forces(form: ModelForm, sites: Structure, frame: Structure, atom: int) -> Floats:
    """Return (atoms, 3, columns), from the energies that can change as one atom moves."""
    reach = max(form.knots.cutoff, form.basis.cutoff) + 2 * MOVE
    weights = np.zeros(len(frame.species))
    weights[[atom, *Surroundings(sites, reach).bonds(np.array([atom])).partners]] = 1.0
    design = design_of(form, frame, weights)
    forces = np.zeros((len(weights), 3, design.forces.shape[1]))
    forces[design.touched] = design.forces.reshape(len(design.touched), 3, -1)
    return forces
