"""Warn, once each, when an EAM is used where its tables do not hold."""

import logging

import numpy as np

from apserver.geometry.placement import Placement
from apserver.models.eam.tables import EamFile
from apserver.runtime.arrays import Floats
from apserver.runtime.ranks import Ranks
from apserver.runtime.streams import extent
from apserver.runtime.team import Team

log = logging.getLogger(__name__)

LARGE_JUMP = 1e-4  # eV; smooth published tables end below 1e-5
SAMPLE = 4000  # atoms


class Cautions:
    """The warnings that one EAM has yet to give."""

    def __init__(self, file: EamFile, chosen: list[int]) -> None:
        self._file, self._chosen = file, chosen
        self._name = " with ".join(map(str, (file.path, *file.other_paths)))
        self._watches_density = self._watches_cutoff = True

    def check_density(
        self, placed: Placement, density: Floats, weights: Floats, team: Team
    ) -> None:
        """`density` (slots,) is ρ_i, which is complete where the weight is above 0."""
        low, high = -self._file.density_step, self._file.density_max
        if not self._watches_density:
            return
        least, greatest = extent(team, density)
        if low <= least and greatest <= high:
            return
        if len(outside := np.flatnonzero(((density < low) | (density > high)) & (weights > 0))):
            slot = outside[np.argmax(np.abs(density[outside]))]
            self._watches_density = False
            log.warning(
                "the density at atom %d is %.4g, outside the table of %s (0 to %.4g). F is "
                "extrapolated, as in LAMMPS, and may be far from the truth. Check the units and "
                "the pressure, or make such atoms precise. This is said only once.",
                *(placed.atoms[slot], density[slot], self._name, high),
            )

    def check_cutoff(self, slopes: Floats, weights: Floats, ranks: Ranks) -> None:
        """Judge the jump φ + F′ (ρ_ab + ρ_ba) at the cutoff, given `slopes` = w F′ (slots,)."""
        if not self._watches_cutoff:
            return
        file, counted = self._file, ranks.evenly(np.flatnonzero(weights), SAMPLE)
        with np.errstate(over="ignore", invalid="ignore"):
            if not len(sample := ranks.joined(slopes[counted] / weights[counted])):
                return
            self._watches_cutoff, slope = False, np.median(np.abs(sample))
            density = self._at_cutoff(file.density)
            jumps = self._at_cutoff(file.pair) / file.cutoff + slope * (density + density.T)
        if jumps.max() > LARGE_JUMP and ranks.is_first:
            a, b = (file.elements[self._chosen[k]] for k in divmod(int(jumps.argmax()), len(jumps)))
            log.warning(
                "the tables of %s do not reach zero at the cutoff of %g Å: the energy jumps by "
                "about %.2g eV whenever a %s-%s pair crosses it, as in LAMMPS, which spoils energy "
                "conservation. For NVE, use a potential that goes smoothly to zero.",
                *(self._name, file.cutoff, jumps.max(), a, b),
            )

    def _at_cutoff(self, tables: Floats) -> Floats:
        """Return |value| (a, b) of the chosen elements. Past its end, a table is constant."""
        last = tables.shape[-1] - 1
        place = min(self._file.cutoff / self._file.distance_step, last)
        node = min(int(place), last - 1)
        values = tables[..., node] * (node + 1 - place) + tables[..., node + 1] * (place - node)
        return np.asarray(np.abs(values[np.ix_(self._chosen, self._chosen)]))
