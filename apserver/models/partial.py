"""Evaluate a model on a structure with elements that it lacks, by hiding those atoms from it."""

from collections.abc import Sequence

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import FAR, Placement
from apserver.models.contract import Contribution, Evaluator, Model
from apserver.runtime.arrays import Floats
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team


class _Partial(Evaluator):
    """An evaluator from which the atoms of unknown elements are hidden."""

    def __init__(self, model: Model, elements: Sequence[str]) -> None:
        self._is_known = np.isin(elements, model.elements)
        self._renumbered = np.maximum(np.cumsum(self._is_known) - 1, 0).astype(np.int32)
        known = [element for element in elements if element in model.elements]
        self._whole = model.evaluator(known or model.elements[:1])
        self.reach = self._whole.reach

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        shown = self._is_known[placed.species]
        visible = placed._replace(  # the hidden atoms become empty lanes
            positions=np.where(shown.reshape(-1, 1, LANES), placed.positions, FAR),
            species=self._renumbered[placed.species],
            atoms=np.where(shown, placed.atoms, np.int32(-1)),
        )
        return self._whole.compute(visible, weights * shown, team, threads, atom_virials, border)


def evaluator_ignoring_unknown(model: Model, elements: Sequence[str]) -> Evaluator:
    """The caller sees to it that no atom with a weight is within reach of a hidden one."""
    if set(elements) <= set(model.elements):
        return model.evaluator(elements)
    return _Partial(model, elements)
