"""Disorder: many atoms together that are each only a little strange, as in a melt.

    n_i = Σ_k w(r_ik) S(|x_k|),      y_i = ½ (g_lo + g_hi) T(n_i)

n is a halo with keys of its own, and T steps from 0 at its d_lo to 1 at its d_hi. y joins x as one
more component, so a disordered atom is a source like any defect, with precise atoms around it.
"""

import msgspec
import numpy as np

from apserver.geometry.border import Border
from apserver.geometry.placement import Placement, light_tasks
from apserver.runtime.arrays import Floats
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.switching.aggregates.halo_sum import find_sources
from apserver.switching.aggregates.kinds import Aggregate, HaloSum
from apserver.switching.descriptors.field import Forces
from apserver.switching.settings import Disorder, Switching


class WithDisorder(Aggregate):
    """A halo or a peak whose sources include the disordered atoms."""

    def __init__(
        self,
        placed: Placement,
        settings: Switching,
        x: Floats,
        team: Team,
        border: Border,
        kind: type[HaloSum],
        everywhere: bool,
    ) -> None:
        keys = settings.disorder
        assert keys is not None
        self._halo = HaloSum(placed, halo_of(keys), x, team, border, everywhere)
        n, y, slopes = self._halo.descriptor, zeros(team, x.shape[1]), zeros(team, x.shape[1])
        team.run(
            find_sources, light_tasks(placed), placed, (keys.d_lo, keys.d_hi), n[None], y, slopes
        )
        height = 0.5 * sum(settings.step)
        self._slopes = height * slopes * n  # ∂y/∂n
        self._whole = kind(placed, settings, np.vstack([x, height * y]), team, border, everywhere)
        self.descriptor = self._whole.descriptor

    def pull_back(self, by_d: Floats, forces: Forces, tasks: int) -> tuple[Floats, Floats]:
        by_x, virial = self._whole.pull_back(by_d, forces, tasks)
        through_n, own = self._halo.pull_back(by_x[-1] * self._slopes, forces, tasks)
        return by_x[:-1] + through_n, virial + own


def halo_of(disorder: Disorder) -> Switching:
    """Return the settings whose d is n."""
    return Switching(**msgspec.structs.asdict(disorder), aggregate="halo")
