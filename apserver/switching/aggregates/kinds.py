"""The ways from each atom's x to its d, at one geometry, and back from ∂E/∂d."""

from typing import NamedTuple, Protocol

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement, light_tasks
from apserver.geometry.sums import new_locks, take_scalars, total_virial
from apserver.runtime.arrays import Floats, float_type
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.switching.aggregates.average import Averages, Thresholds, find_averages
from apserver.switching.aggregates.gradient import spread_slopes
from apserver.switching.aggregates.halo_sum import (
    Falloff,
    Range,
    find_sources,
    pull_back_sources,
    sum_sources,
)
from apserver.switching.aggregates.peak import (
    PeakFalloff,
    find_peak_sources,
    take_fourth_roots,
    through_fourth_roots,
)
from apserver.switching.aggregates.vector_average import find_vector_averages
from apserver.switching.descriptors.field import Forces


class Given(NamedTuple):
    placed: Placement
    limits: Thresholds
    x: Floats  # (components, slots)
    team: Team
    border: Border = ALONE


class Aggregate(Protocol):
    descriptor: Floats  # (slots,) d

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        """Add the force through w(r) to `forces`. Return ∂E/∂x, and that force's virial."""


class PlainMean:
    """The paper's local average, of one x ≥ 0. Bounds clear the bulk, unless d is wanted there."""

    def __init__(self, given: Given, fixed: Floats, everywhere: bool, is_single: bool) -> None:
        placed, limits, x, team, border = self._given = given
        border.fill(*x)
        self._averages = out = Averages(np.empty(x.shape[1]), np.empty(x.shape[1]))
        self.descriptor = out.descriptor
        how = everywhere, np.empty(0, float_type(is_single))
        team.run(find_averages, len(placed.blocks), placed, limits, x[0], fixed, *how, out)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        by_x, virial = _spread(self._given, 0, self._averages, by_d, forces, tasks)
        return by_x[None], virial


class VectorMean:
    """The norm of the local average of several or signed components."""

    def __init__(self, given: Given) -> None:
        placed, limits, x, team, border = self._given = given
        border.fill(*x)
        out, self._means = Averages(np.empty(x.shape[1]), np.empty(x.shape[1])), np.empty_like(x)
        self.descriptor, self._norms = out
        team.run(find_vector_averages, len(placed.blocks), placed, limits, x, self._means, out)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        by_x, virial = np.empty_like(self._means), np.zeros((3, 3))
        for k, means in enumerate(self._means):
            by_mean = by_d * means / np.maximum(self.descriptor, 1e-300)
            by_x[k], own = _spread(
                self._given, k, Averages(means, self._norms), by_mean, forces, tasks
            )
            virial += own
        return by_x, virial


def _spread(
    given: Given, component: int, averages: Averages, by_mean: Floats, forces: Forces, tasks: int
) -> tuple[Floats, Floats]:
    """`pull_back` for the mean of one component."""
    placed, limits, x, team, border = given
    out = forces.totals(placed)
    team.run(spread_slopes, tasks, placed, limits, x[component], averages, by_mean, out)
    border.collect(forces.by_slot)
    by_x = zeros(team, len(placed.atoms))
    team.run(take_scalars, light_tasks(placed), placed, forces.by_slot, by_x)
    return by_x, total_virial(out[1])


class HaloSum:
    """A sum over the atoms whose x has left the range of thermal bulk."""

    _falloff, _find_sources = Falloff(), staticmethod(find_sources)

    def __init__(self, given: Given, step: Range) -> None:
        placed, limits, x, team, border = self._given = given
        self._spread = self._falloff, (limits.r_lo, limits.r_hi)
        self.sources, self._slopes = np.empty(x.shape[1]), np.empty(x.shape[1])
        self.descriptor: Floats = zeros(team, x.shape[1])
        tasks, locks = len(placed.blocks), new_locks(placed)
        team.run(
            self._find_sources, light_tasks(placed), placed, step, x, self.sources, self._slopes
        )
        team.run(sum_sources, tasks, placed, *self._spread, self.sources, self.descriptor, locks)
        border.collect(self.descriptor)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        placed, _, x, team, border = self._given
        border.fill(by_d)
        by_x, out = zeros(team, *x.shape), forces.totals(placed)
        given = *self._spread, self.sources, (x, self._slopes), by_d
        team.run(pull_back_sources, tasks, placed, *given, by_x, out)
        return by_x, total_virial(out[1])


class Peak(HaloSum):
    """The fourth root of such a sum, which is a smooth maximum."""

    _falloff, _find_sources = PeakFalloff(), staticmethod(find_peak_sources)

    def __init__(self, given: Given, step: Range) -> None:
        super().__init__(given, step)
        placed = given.placed
        given.team.run(take_fourth_roots, light_tasks(placed), placed, self.descriptor)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        placed, team = self._given.placed, self._given.team
        team.run(through_fourth_roots, light_tasks(placed), placed, self.descriptor, by_d)
        return super().pull_back(by_d, forces, tasks)
