"""The two ways from each atom's x to its d, at one geometry, and back from ∂E/∂d."""

from typing import NamedTuple, Protocol

import numpy as np

from apserver.geometry.placement import Placement, light_tasks
from apserver.geometry.sums import SCALAR, new_locks, total_virial
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.switching.aggregates.average import Averages, Thresholds, find_averages
from apserver.switching.aggregates.gradient import spread_slopes
from apserver.switching.aggregates.halo_sum import (
    Range,
    find_sources,
    pull_back_sources,
    sum_sources,
)
from apserver.switching.aggregates.vector_average import find_vector_averages


class Given(NamedTuple):
    placed: Placement
    limits: Thresholds
    x: Floats  # (components, slots)
    team: Team


class Aggregate(Protocol):
    descriptor: Floats  # (slots,) d

    def pull_back(self, by_d: Floats, sums: Floats, tasks: int) -> tuple[Floats, Floats]:
        """Add the force through w(r) to `sums`. Return ∂E/∂x, and that force's virial."""


class Mean:
    """The paper's local average. With `fixed`, x ≥ 0 is one component and bounds clear the bulk."""

    def __init__(self, given: Given, fixed: Floats | None, everywhere: bool) -> None:
        placed, limits, x, team = self._given = given
        out = Averages(np.empty(x.shape[1]), np.empty(x.shape[1]))
        self.descriptor, self._norms = out
        self._is_norm = fixed is None
        if self._is_norm:
            self._means = np.empty_like(x)
            team.run(find_vector_averages, len(placed.blocks), placed, limits, x, self._means, out)
        else:
            self._means = self.descriptor[None]
            team.run(
                find_averages, len(placed.blocks), placed, limits, x[0], fixed, everywhere, out
            )

    def pull_back(self, by_d: Floats, sums: Floats, tasks: int) -> tuple[Floats, Floats]:
        placed, limits, x, team = self._given
        by_x, virial = np.empty_like(x), np.zeros((3, 3))
        for own, means, by_own in zip(x, self._means, by_x, strict=True):
            by_mean = by_d
            if self._is_norm:
                by_mean = by_d * means / np.maximum(self.descriptor, 1e-300)
            out = sums, np.zeros((len(placed.blocks), 6)), new_locks(placed)
            team.run(
                spread_slopes,
                tasks,
                placed,
                limits,
                own,
                Averages(means, self._norms),
                by_mean,
                out,
            )
            by_own.reshape(len(sums), -1)[...], sums[:, SCALAR] = sums[:, SCALAR], 0.0
            virial += total_virial(out[1])
        return by_x, virial


class HaloSum:
    """A sum over the atoms whose x has left the range of thermal bulk."""

    def __init__(self, given: Given, step: Range) -> None:
        placed, limits, x, team = self._given = given
        self._radii = limits.r_lo, limits.r_hi
        self.sources, self._slopes = np.empty(x.shape[1]), np.empty(x.shape[1])
        self.descriptor: Floats = np.zeros(x.shape[1])
        tasks, locks = len(placed.blocks), new_locks(placed)
        team.run(find_sources, light_tasks(placed), placed, step, x, self.sources, self._slopes)
        team.run(sum_sources, tasks, placed, self._radii, self.sources, self.descriptor, locks)

    def pull_back(self, by_d: Floats, sums: Floats, tasks: int) -> tuple[Floats, Floats]:
        placed, _, x, team = self._given
        by_source = np.zeros_like(by_d)
        out = sums, np.zeros((len(placed.blocks), 6)), new_locks(placed)
        team.run(pull_back_sources, tasks, placed, self._radii, self.sources, by_d, by_source, out)
        return by_source * self._slopes * x, total_virial(out[1])
