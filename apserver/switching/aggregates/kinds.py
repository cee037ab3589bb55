"""The ways from each atom's x to its d, at one geometry, and back from ∂E/∂d."""

import numpy as np

from apserver.geometry.border import Border
from apserver.geometry.placement import Placement, light_tasks
from apserver.geometry.sums import take_scalars, total_virial
from apserver.runtime.arrays import Floats, float_type
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.switching.aggregates.average import Averages, Thresholds, find_averages
from apserver.switching.aggregates.gradient import spread_slopes
from apserver.switching.aggregates.halo_sum import (
    Falloff,
    add_sources,
    find_sources,
    pull_back_sources,
)
from apserver.switching.aggregates.peak import (
    PeakFalloff,
    find_peak_sources,
    take_fourth_roots,
    through_fourth_roots,
)
from apserver.switching.aggregates.vector_average import find_vector_averages
from apserver.switching.descriptors.field import Forces
from apserver.switching.settings import Switching

SURELY = 1.001  # times d_hi, which no rounding of a sum takes back


class Aggregate:
    """The d of all atoms at one geometry, from the x (components, slots) around each."""

    descriptor: Floats  # (slots,) d

    def __init__(
        self, placed: Placement, settings: Switching, x: Floats, team: Team, border: Border
    ) -> None:
        self._placed, self._x, self._team, self._border = placed, x, team, border
        self._limits = thresholds_of(settings)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        """Add the force through w(r) to `forces`. Return ∂E/∂x, and that force's virial."""
        raise NotImplementedError


def thresholds_of(settings: Switching) -> Thresholds:
    return Thresholds(settings.d_lo, settings.d_hi, settings.inner_radius, settings.r_hi)


class _Mean(Aggregate):
    """A local average with the weight w(r), as in equation 6."""

    def _spread(
        self, component: int, averages: Averages, by_mean: Floats, forces: Forces, tasks: int
    ) -> tuple[Floats, Floats]:
        """`pull_back` for the mean of one component."""
        placed, team, x = self._placed, self._team, self._x[component]
        out = forces.totals(placed)
        team.run(spread_slopes, tasks, placed, self._limits, x, averages, by_mean, out)
        self._border.collect(forces.by_slot)
        by_x = zeros(team, len(placed.atoms))
        team.run(take_scalars, light_tasks(placed), placed, forces.by_slot, by_x)
        return by_x, total_virial(out[1])


class PlainMean(_Mean):
    """The paper's local average, of one x ≥ 0. Bounds clear the bulk, unless d is wanted there."""

    def __init__(
        self,
        placed: Placement,
        settings: Switching,
        x: Floats,
        team: Team,
        border: Border,
        fixed: Floats,
        everywhere: bool,
        is_single: bool,
    ) -> None:
        super().__init__(placed, settings, x, team, border)
        border.fill(*x)
        self._averages = out = Averages(np.empty(x.shape[1]), np.empty(x.shape[1]))
        self.descriptor, like, tasks = (
            out.descriptor,
            np.empty(0, float_type(is_single)),
            len(placed.blocks),
        )
        team.run(find_averages, tasks, placed, self._limits, x[0], fixed, everywhere, like, out)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        by_x, virial = self._spread(0, self._averages, by_d, forces, tasks)
        return by_x[None], virial


class VectorMean(_Mean):
    """The norm of the local average of several or signed components."""

    def __init__(
        self, placed: Placement, settings: Switching, x: Floats, team: Team, border: Border
    ) -> None:
        super().__init__(placed, settings, x, team, border)
        border.fill(*x)
        out, self._means = Averages(np.empty(x.shape[1]), np.empty(x.shape[1])), np.empty_like(x)
        self.descriptor, self._norms = out
        team.run(
            find_vector_averages, len(placed.blocks), placed, self._limits, x, self._means, out
        )

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        by_x, virial = np.empty_like(self._means), np.zeros((3, 3))
        for k, means in enumerate(self._means):
            by_mean = by_d * means / np.maximum(self.descriptor, 1e-300)
            by_x[k], own = self._spread(k, Averages(means, self._norms), by_mean, forces, tasks)
            virial += own
        return by_x, virial


class HaloSum(Aggregate):
    """A sum over the atoms whose x has left the range of thermal bulk."""

    _falloff, _find_sources = Falloff(), staticmethod(find_sources)
    _power = 1  # of d, which the sum is

    def __init__(
        self,
        placed: Placement,
        settings: Switching,
        x: Floats,
        team: Team,
        border: Border,
        everywhere: bool = True,
    ) -> None:
        """Without `everywhere`, a d beyond d_hi is only known to be that."""
        super().__init__(placed, settings, x, team, border)
        self._radii = radii = self._limits.r_lo, self._limits.r_hi
        self.sources, self._slopes = sources, slopes = np.empty(x.shape[1]), np.empty(x.shape[1])
        self.descriptor = d = zeros(team, x.shape[1])
        team.run(self._find_sources, light_tasks(placed), placed, settings.step, x, sources, slopes)
        enough = np.inf if everywhere else (SURELY * settings.d_hi) ** self._power
        add_sources(placed, self._falloff, radii, sources, d, team, enough)
        border.collect(d)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        placed, falloff, radii, sources = self._placed, self._falloff, self._radii, self.sources
        self._border.fill(by_d)
        by_x, out, steps = (
            zeros(self._team, *self._x.shape),
            forces.totals(placed),
            (self._x, self._slopes),
        )
        self._team.run(
            pull_back_sources, tasks, placed, falloff, radii, sources, steps, by_d, by_x, out
        )
        return by_x, total_virial(out[1])


class Peak(HaloSum):
    """The fourth root of such a sum, which is a smooth maximum."""

    _falloff, _find_sources = PeakFalloff(), staticmethod(find_peak_sources)
    _power = 4

    def __init__(
        self,
        placed: Placement,
        settings: Switching,
        x: Floats,
        team: Team,
        border: Border,
        everywhere: bool = True,
    ) -> None:
        super().__init__(placed, settings, x, team, border, everywhere)
        team.run(take_fourth_roots, light_tasks(placed), placed, self.descriptor)

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        placed = self._placed
        self._team.run(through_fourth_roots, light_tasks(placed), placed, self.descriptor, by_d)
        return super().pull_back(by_d, forces, tasks)
