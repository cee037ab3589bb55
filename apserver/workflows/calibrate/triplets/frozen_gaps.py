"""The gaps that are frozen into the sites of a random alloy.

A precise zone adds up those of its atoms, and that sum is an error of the defect's energy. Gaps of
a few meV matter if they are alike over many sites, so such sums are fitted themselves.
"""

import numpy as np
from scipy import sparse

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats, evenly
from apserver.workflows.bulk.defects import relaxed
from apserver.workflows.calibrate.triplets.design import ModelForm, energies_of
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.least_squares import LeastSquares

GOOD_ZONES = 0.012  # eV, the root mean square of that error
# The radius and the fading of a sum in atomic spacings, how many a cell gives, and their emphasis.
ZONES = (3.75, 0.8, 40, 6.0), (2.2, 0.8, 100, 6.0)
CELLS, TESTED = 42, 6  # and one in so many of them judges a trial


class FrozenGaps:
    """The relaxed cells of one random alloy, with the precise energies of their atoms."""

    def __init__(self, frames: Frames, precise: Probe) -> None:
        cells = (relaxed(each, precise, frames.nearest) for each in frames.large_blocks(CELLS))
        self._cells = [(cell, precise(cell).energies) for cell in cells]
        self._spacing = frames.spacing

    def add_to(self, problem: LeastSquares, is_trial: bool = False) -> None:
        """A trial leaves out the cells that `error` takes."""
        for k, (cell, energies) in enumerate(self._cells):
            if k % TESTED or not is_trial:
                rows = problem.energy_rows(cell.species, energies_of(problem.form, cell), energies)
                problem.add_rows(np.vstack([z[3] * self._sums(cell, *z[:3]) @ rows for z in ZONES]))

    def error(self, form: ModelForm, solution: Floats) -> float:
        errors = [
            self._sums(cell, *ZONES[0][:3]) @ (energies_of(form, cell) @ solution - energies)
            for cell, energies in self._cells[::TESTED]
        ]
        return float(np.sqrt(np.mean(np.square(errors))))

    def _sums(self, cell: Structure, radius: float, fading: float, count: int) -> sparse.csr_array:
        """Return (count, atoms) weights. The centre is left out, as it is of a vacancy's zone."""
        centres = evenly(np.arange(len(cell.species)), count)
        bonds = Surroundings(cell, radius * self._spacing).bonds(centres)
        weights = np.minimum((radius - bonds.lengths / self._spacing) / fading, 1.0)
        ends = np.searchsorted(centres, bonds.centres), bonds.partners
        return sparse.csr_array((weights, ends), (len(centres), len(cell.species)))
