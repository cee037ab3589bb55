"""Elements that the fast model lacks: every atom that would meet one must be fully precise."""

from collections.abc import Sequence

import numpy as np

from apserver.errors import InputError
from apserver.geometry.border import Border
from apserver.geometry.placement import Placement
from apserver.models.contract import Model
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.switching.aggregates.halo_sum import within

ROUNDING = 1e-14  # what is left of λ where d is just d_hi


class Coverage:
    """The elements of a structure that the fast model lacks."""

    def __init__(self, fast: Model, precise: Model, elements: Sequence[str], team: Team) -> None:
        """Nothing makes up for an element that the precise model lacks."""
        for model in fast, precise:
            model.check_covers([element for element in elements if element not in precise.elements])
        self._fast, self._team = fast, team
        self.absent = ~np.isin(elements, fast.elements)  # by species
        self._names = ", ".join(element for element in elements if element not in fast.elements)

    def check(self, placed: Placement, switch: Floats, border: Border) -> None:
        """`switch` is λ (slots,)."""
        if not self._names:
            return
        marked = self.absent[placed.species] & (placed.atoms >= 0)
        in_need = within(placed, marked, self._fast.reach, self._team, border) & (switch > ROUNDING)
        with border.ranks.together():
            if in_need.any():
                slot = np.argmax(in_need * switch)
                raise self._not_precise(border.named(placed).atoms[slot], switch[slot])

    def _not_precise(self, atom: int, switch: float) -> InputError:
        fast = self._fast
        return InputError(
            f"{fast.path} has no parameters for {self._names}, which the structure contains; "
            f"it covers {', '.join(fast.elements)}. So every atom within its cutoff of "
            f"{fast.reach:g} Å from {self._names} must be fully precise, but atom "
            f"{atom} has λ = {switch:.3g}. Choose another potential, or "
            'use descriptor = "species" with aggregate = "halo", d_hi ≤ 1 and r_lo above that '
            "cutoff."
        )
