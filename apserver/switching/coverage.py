"""Elements that the fast model lacks: every atom that would meet one must be fully precise."""

from collections.abc import Sequence

import numpy as np

from apserver.errors import InputError
from apserver.geometry.placement import Placement
from apserver.models.eam.reader import EamFile
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.switching.aggregates.halo_sum import within

ROUNDING = 1e-14  # what is left of λ where d is just d_hi


class Coverage:
    def __init__(self, file: EamFile, elements: Sequence[str], team: Team) -> None:
        self._file, self._team = file, team
        self.absent = ~np.isin(elements, file.elements)  # by species
        self._names = ", ".join(element for element in elements if element not in file.elements)

    def check(self, placed: Placement, switch: Floats) -> None:
        """`switch` is λ (slots,)."""
        if not self._names:
            return
        marked = self.absent[placed.species] & (placed.atoms >= 0)
        in_need = within(placed, marked, self._file.cutoff, self._team) & (switch > ROUNDING)
        if in_need.any():
            slot, file = np.argmax(in_need * switch), self._file
            raise InputError(
                f"{file.path} has no parameters for {self._names}, which the structure contains; "
                f"it covers {', '.join(file.elements)}. So every atom within its cutoff of "
                f"{file.cutoff:g} Å from {self._names} must be fully precise, but atom "
                f"{placed.atoms[slot]} has λ = {switch[slot]:.3g}. Choose another potential, or "
                'use descriptor = "species" with aggregate = "halo", d_hi ≤ 1 and r_lo above that '
                "cutoff."
            )
