"""Elements that only the precise model has, around which no atom may be fast."""

import math
from collections.abc import Sequence

import numpy as np

from apserver.errors import InputError
from apserver.geometry.border import Border
from apserver.geometry.placement import Placement
from apserver.models.contract import Model
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.descriptors.novelty_file import novelty_of
from apserver.switching.descriptors.novelty_kernels import UNKNOWN
from apserver.switching.settings import Switching

ROUNDING = 1e-14  # what is left of λ where d is just d_hi
# Of the fast model's reach. Beyond it, a hidden atom changes no more than any defect does there.
NEAR = 0.7


class Coverage:
    """The elements of a structure that the fast model lacks."""

    def __init__(self, fast: Model, precise: Model, elements: Sequence[str], team: Team) -> None:
        """Nothing makes up for an element that the precise model lacks."""
        for model in fast, precise:
            model.check_covers([element for element in elements if element not in precise.elements])
        self._fast, self._team = fast, team
        self.absent = ~np.isin(elements, fast.elements)  # by species
        self._elements = [element for element in elements if element not in fast.elements]
        self._names = ", ".join(self._elements)

    def check(
        self, placed: Placement, switch: Floats, fixed: Floats, settings: Switching, border: Border
    ) -> None:
        """Refuse λ (slots,) above 0 near such an element, unless the descriptor sees to it."""
        if not self._elements:
            return
        doubted = switch > ROUNDING
        if is_guarded := self._is_guarded(settings):
            if not border.ranks.any(fixed.max(initial=0.0) > 0):
                return
            doubted &= np.append(fixed, 0.0)[placed.atoms] > 0
        marked = self.absent[placed.species] & (placed.atoms >= 0)
        doubted &= within(placed, marked, self._fast.reach, self._team, border)
        with border.ranks.together():
            if doubted.any():
                slot = np.argmax(doubted * switch)
                is_held = is_guarded or fixed[placed.atoms[slot]] > 0
                raise InputError(
                    f"{self._rule()}, but atom {border.named(placed).atoms[slot]} has λ = "
                    f"{switch[slot]:.3g}. {self._remedy(settings, is_held)}"
                )

    def warning(self, settings: Switching, is_all_fixed: bool) -> str | None:
        """Return one for atoms that have passed, but may not when they have moved."""
        if not self._elements or is_all_fixed or self._is_guarded(settings):
            return None
        return (
            f"{self._rule()}. That holds now, but nothing makes sure of it, and a request in which "
            f"it fails is refused. {self._remedy(settings, False)}"
        )

    def _is_guarded(self, settings: Switching) -> bool:
        return self._precise_radius(settings) >= NEAR * self._fast.reach

    def _precise_radius(self, settings: Switching) -> float:
        """Return the distance from such an atom, in Å, within which every free atom is precise."""
        (g_lo, g_hi), r_lo = settings.step, settings.inner_radius
        x = min(_least_x(settings, element) for element in self._elements)
        if settings.aggregate == "halo" and x >= g_hi and settings.d_hi <= 1:
            return r_lo
        y = max(x - g_lo, 0.0) / (g_hi - g_lo)
        if settings.aggregate == "peak" and settings.d_hi < (source := y / (1 + y**4) ** 0.25):
            return float(r_lo + (settings.r_hi - r_lo) * (1 - settings.d_hi / source) ** 0.5)
        return 0.0

    def _rule(self) -> str:
        fast = self._fast
        return (
            f"{fast.path} has no parameters for {self._names}, which the structure contains; it "
            f"covers {', '.join(fast.elements)}. So every atom within its cutoff of "
            f"{fast.reach:g} Å from {self._names} must be fully precise"
        )

    def _remedy(self, settings: Switching, is_held: bool) -> str:
        if is_held:
            return "That atom is held by [[switching.fixed]] or --only fast. Let it switch."
        if settings.aggregate == "peak" and (radius := self._precise_radius(settings)):
            r_lo, needed = settings.inner_radius, NEAR * self._fast.reach
            r_hi = r_lo + (settings.r_hi - r_lo) * (needed - r_lo) / (radius - r_lo)
            return f"Under [switching], set r_hi = {math.ceil(10 * r_hi) / 10:g} or more."
        if settings.aggregate == "halo" and self._precise_radius(settings):
            r_lo = math.ceil(10 * self._fast.reach) / 10
            r_hi = r_lo + settings.r_hi - settings.inner_radius
            return f"Under [switching], set r_lo = {r_lo:g} and r_hi = {r_hi:g}."
        return (
            f"Run apserver calibrate on a structure that holds {self._names}, with --species "
            f"{','.join(self._elements)}."
        )


def _least_x(settings: Switching, element: str) -> float:
    """Return what the descriptors give an atom of an element, whatever is around it."""
    x = 0.0
    for part in settings.parts:
        if element in part.symbols:
            x = max(x, part.scale * abs(1 - part.reference))
        elif part.name == "novelty" and element not in novelty_of(part).elements:
            x = max(x, part.scale * abs(UNKNOWN - part.reference))
    return x
