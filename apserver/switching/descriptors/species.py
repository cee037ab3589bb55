"""The descriptor "species": g is 1 on the chosen elements and 0 on the rest."""

import numpy as np

from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats
from apserver.switching.descriptors.field import Field


class Species:
    is_signed = False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(self, chosen: list[str], elements: tuple[str, ...]) -> None:
        self._values = np.isin(elements, chosen).astype(np.float64)
        self._latest: tuple[object, Floats] = None, np.empty(0)

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        if placed.species is not self._latest[0]:  # the atoms have been sorted again, or changed
            values = np.where(placed.atoms < 0, 0.0, self._values[placed.species])
            self._latest = placed.species, values[None]
        return Field(self._latest[1], lambda *_: np.zeros((3, 3)))
