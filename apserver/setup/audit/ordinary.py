"""What a random sample says of the atoms at large: their gap, its scatter, and the stress."""

from typing import NamedTuple

import numpy as np
from ase import units

from apserver.runtime.arrays import Floats, Ints
from apserver.setup.audit.comparison import Compared, Step

SAMPLE, BATCHES = 192, 6  # atoms; the scatter among the batches gives the noise of the stress
FRUGAL_BATCHES = 2
FASTEST = 0.3  # the least share of a sample that counts as ordinary
OUTLIER = 5.0  # times the scatter


class Stress(NamedTuple):
    """The largest component of each, in GPa."""

    error: float
    size: float
    noise: float  # the error that the choice of a few atoms leaves


def draw_sample(step: Step, usable: Ints, random: np.random.Generator) -> Ints:
    """Return some of the usable slots, sorted by species, with each element in its true share."""
    size = min(SAMPLE, len(usable))
    drawn = random.choice(usable, min(20 * size, len(usable)), replace=False)
    drawn = drawn[np.argsort(step.placed.species[drawn], kind="stable")]
    return np.asarray(drawn[((np.arange(size) + 0.5) * len(drawn) / size).astype(np.int64)])


class Ordinary:
    def __init__(self, step: Step, sample: Ints, compared: Compared) -> None:
        self._step, species = step, step.placed.species
        switch = step.switch[sample]
        fastest = sample[switch >= np.quantile(switch, 1 - FASTEST) - 1e-9]
        self._gaps, self._energies = np.full((2, len(step.adaptive.offsets)), np.nan)
        off = []
        for a in np.unique(species[fastest]):
            own = fastest[species[fastest] == a]
            errors = compared.errors[own] - (middle := np.median(compared.errors[own]))
            usual = np.abs(errors) <= OUTLIER * 1.5 * np.median(np.abs(errors))
            self._gaps[a] = middle + errors[usual].mean()
            self._energies[a] = compared.energies[own][usual].mean()
            off.append(errors[usual])
        self.scatter, self._count = float(np.concatenate(off).std()), len(fastest)  # of λ Δ, eV
        count = min(FRUGAL_BATCHES if step.is_frugal else BATCHES, len(sample))
        self.stress, self._virial_scatter = measure_stress(
            step, [sample[k::count] for k in range(count)], len(sample)
        )

    def gaps(self, compared: Compared, slots: Ints) -> Floats:
        """Return how far λ Δ is from that of the ordinary atoms of each one's element."""
        return np.nan_to_num(compared.errors[slots] - self._gaps[self._step.placed.species[slots]])

    def energy_of(self, compared: Compared, slots: Ints) -> tuple[float, float, float]:
        """Return the error, the size and the noise of a region's energy above the ordinary."""
        above = compared.energies[slots] - self._energies[self._step.placed.species[slots]]
        noise = self.scatter * np.sqrt(len(slots) + len(slots) ** 2 / self._count)
        return float(self.gaps(compared, slots).sum()), float(np.nansum(above)), float(noise)

    def stress_of(self, slots: Ints) -> Stress:
        error, size = self._step.virials(slots) / len(slots)
        return _in_gpa(self._step, error, size, self._virial_scatter / np.sqrt(len(slots)))


def measure_stress(step: Step, batches: list[Ints], size: int) -> tuple[Stress, float]:
    """Return that of the whole system, and the scatter of an atom's virial in eV.

    `size` counts the slots in all batches.
    """
    virials, count = np.array([step.virials(batch)[0] for batch in batches]), len(batches)
    scatter = virials.std(axis=0).max() * count / np.sqrt(size * max(count - 1, 1))
    counts = step.adaptive.counts
    among, atoms = counts.fast + counts.mixed, sum(counts)
    error = (virials.sum(axis=0) * among / size + step.adaptive.switching_virial) / atoms
    noise = scatter * np.sqrt(1 / size - 1 / among) * among / atoms
    return _in_gpa(step, error, step.result.virial / atoms - error, noise), float(scatter)


def _in_gpa(step: Step, *virials: Floats | float) -> Stress:
    return Stress(*(float(np.abs(each).max() / step.spacing**3 / units.GPa) for each in virials))
