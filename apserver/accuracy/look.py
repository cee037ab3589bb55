"""One look: a random sample, and a few spots where an error is most likely."""

from typing import NamedTuple

import numpy as np
from ase import units

from apserver.accuracy.comparison import Compared, Comparison
from apserver.accuracy.survey import Candidates
from apserver.runtime.arrays import Flags, Floats, Ints

# Atomic spacings from a spot: whose forces are compared, and which count as its surroundings.
INNER, AROUND = 1.45, 2.2
MOST_IN_DEFECT = 1200  # atoms
COMPACT = 3.0  # atomic spacings, of a sample that may not scatter
NOTABLE_SWITCHING = 0.02  # eV/Å
SECOND_OPINION = 5  # more places of ordinary crystal, if the first gives cause for doubt
SAMPLE = 192  # atoms, in batches whose scatter gives the noise of the stress
FASTEST = 0.3  # the least share of a sample that counts as ordinary
OUTLIER = 5.0  # times the scatter


class StressError(NamedTuple):
    """The error of a stress, beside its size. Each is the largest component, in GPa."""

    error: float
    size: float
    noise: float  # the error that the choice of a few atoms leaves


class BulkErrors(NamedTuple):
    """The root mean squares of the force components of ordinary atoms, eV/Å."""

    atom: int
    error: float
    force: float
    least_switch: float
    is_held: bool


class Spot(NamedTuple):
    """The errors around one place where an error is likely."""

    atom: int  # the one with the largest force error
    force_error: float  # eV/Å, on that atom
    force: float  # the rms of the precise components there
    gap: float  # eV; the λ Δ there that is farthest from the ordinary
    atom_energy: float  # eV, of that atom, measured from the ordinary
    energy_error: float  # eV, of the defect there, measured from the ordinary crystal
    energy: float  # of that defect
    energy_noise: float
    is_contained: bool  # whether those are of a whole defect
    largest_force: float  # eV/Å, a component, anywhere in it
    stress: StressError
    is_defect: bool  # whether it is stranger than heat can explain
    least_switch: float  # the least λ among the atoms around
    is_held: bool  # whether one of those is held at a λ above 0


class Look(NamedTuple):
    """All that one look has measured."""

    bulk: BulkErrors
    spots: list[Spot]  # the first is around the atom that has long been the strangest
    stress: StressError  # of the whole system
    mean_gap: float  # eV; of λ Δ, in the sample
    gap_scatter: float


class _Place(NamedTuple):
    """The atoms of a spot, by slot."""

    centre: int
    inner: Ints
    region: Flags
    is_contained: bool


def draw_sample(comparison: Comparison, usable: Ints, random: np.random.Generator) -> Ints:
    """Return some of the usable slots, sorted by species, with each element in its true share."""
    size = min(SAMPLE, len(usable))
    drawn = random.choice(usable, min(20 * size, len(usable)), replace=False)
    drawn = drawn[np.argsort(comparison.placed.species[drawn], kind="stable")]
    return np.asarray(drawn[((np.arange(size) + 0.5) * len(drawn) / size).astype(np.int64)])


class OrdinaryAtoms:
    """What a random sample says of the atoms at large: their gap, its scatter, and the stress."""

    def __init__(self, comparison: Comparison, sample: Ints, compared: Compared) -> None:
        self._comparison, species = comparison, comparison.placed.species
        switch = comparison.switch[sample]
        fastest = sample[switch >= np.quantile(switch, 1 - FASTEST) - 1e-9]
        self._gaps, self._energies = np.full((2, len(comparison.mixture.offsets)), np.nan)
        off = []
        for a in np.unique(species[fastest]):
            own = fastest[species[fastest] == a]
            errors = compared.errors[own] - (middle := np.median(compared.errors[own]))
            usual = np.abs(errors) <= OUTLIER * 1.5 * np.median(np.abs(errors))
            self._gaps[a] = middle + errors[usual].mean()
            self._energies[a] = compared.energies[own][usual].mean()
            off.append(errors[usual])
        self.scatter, self._count = float(np.concatenate(off).std()), len(fastest)  # of λ Δ, eV
        count = min(comparison.budget.stress_batches, len(sample))
        self.stress, self._virial_scatter = measure_stress(
            comparison, [sample[k::count] for k in range(count)], len(sample)
        )

    def gaps(self, compared: Compared, slots: Ints) -> Floats:
        """Return how far λ Δ is from that of the ordinary atoms of each one's element."""
        return np.asarray(
            np.nan_to_num(
                compared.errors[slots] - self._gaps[self._comparison.placed.species[slots]]
            )
        )

    def energy_of(self, compared: Compared, slots: Ints) -> tuple[float, float, float]:
        """Return the error, the size and the noise of a region's energy above the ordinary."""
        above = compared.energies[slots] - self._energies[self._comparison.placed.species[slots]]
        noise = self.scatter * np.sqrt(len(slots) + len(slots) ** 2 / self._count)
        return float(self.gaps(compared, slots).sum()), float(np.nansum(above)), float(noise)

    def stress_of(self, slots: Ints) -> StressError:
        error, size = self._comparison.virials(slots) / len(slots)
        return _in_gpa(self._comparison, error, size, self._virial_scatter / np.sqrt(len(slots)))


def look_at(
    comparison: Comparison, candidates: Candidates, doubt: float, random: np.random.Generator
) -> Look:
    """`doubt` is the bulk's force error, in eV/Å, from which more atoms are compared."""
    usable = np.flatnonzero(comparison.switch * comparison.is_own)
    is_compact = not comparison.budget.allows_scatter  # then few places, and close ones
    if is_compact:
        centre = _plainest(comparison, random.permutation(usable), candidates.is_defect)[0]
        usable = np.flatnonzero(
            comparison.switch * comparison.around(comparison.marked(centre), COMPACT)
        )
    sample = draw_sample(comparison, usable, random)
    tried = sample if is_compact else np.append(candidates.slots, sample)
    compared = comparison.compare(comparison.marked(tried))
    ordinary, mean_gap = (
        OrdinaryAtoms(comparison, sample, compared),
        float(compared.errors[sample].mean()),
    )

    off = np.abs(ordinary.gaps(compared, tried))
    centres = [candidates.lasting, candidates.slots[0], tried[off.argmax()]]
    if is_compact:
        centres = [candidates.slots[0]]
    elif comparison.step.diagnostics.extremes.switching_force > NOTABLE_SWITCHING:
        centres.append(comparison.most_pushed())
    places: list[_Place] = []
    for centre in map(int, centres):
        if not any(centre in place.inner for place in places):
            places.append(_place_around(comparison, centre))

    plain = _plainest(comparison, random.permutation(sample), candidates.is_defect)
    inner = comparison.around(comparison.marked(plain[0]), INNER)
    del compared  # each is as large as the system
    compared = comparison.compare(
        np.any([comparison.within_reach(inner), *(p.region for p in places)], axis=0)
    )
    bulk = _bulk(comparison, compared, inner, plain[0])
    spots = [_spot(comparison, compared, ordinary, place, candidates.is_defect) for place in places]
    del compared
    if bulk.error > doubt and not is_compact:
        inner |= comparison.around(comparison.marked(plain[: 1 + SECOND_OPINION]), INNER)
        bulk = _bulk(
            comparison, comparison.compare(comparison.within_reach(inner)), inner, plain[0]
        )
    return Look(bulk, spots, ordinary.stress, mean_gap, ordinary.scatter)


def _plainest(comparison: Comparison, slots: Ints, is_defect: Flags) -> Ints:
    """Put first those far from defects and from atoms that are not fast, and then the fastest."""
    is_near = comparison.around(comparison.is_slow | is_defect, INNER + AROUND)[slots]
    return slots[np.argsort(is_near - comparison.switch[slots], kind="stable")]


def _place_around(comparison: Comparison, centre: int) -> _Place:
    """The region grows over the atoms that are not fast, unless there is no end to them."""
    inner = comparison.around(comparison.marked(centre), INNER)
    region = least = comparison.within_reach(inner)
    while np.count_nonzero(region) <= MOST_IN_DEFECT:
        grown = region | comparison.around(region & comparison.is_slow, AROUND)
        if (grown & ~comparison.is_whole).any():
            break
        if np.array_equal(grown & comparison.is_slow, region & comparison.is_slow):
            return _Place(centre, np.flatnonzero(inner), grown, True)
        region = grown
    return _Place(centre, np.flatnonzero(inner), least, False)


def _bulk(comparison: Comparison, compared: Compared, inner: Flags, centre: int) -> BulkErrors:
    slots = np.flatnonzero(inner)
    forces = compared.forces_on(slots)
    errors = comparison.result.forces[comparison.placed.atoms[slots]] - forces
    error, force = (float(np.sqrt(np.mean(each**2))) for each in (errors, forces))
    around = np.flatnonzero(comparison.around(inner, AROUND))
    return BulkErrors(
        int(comparison.placed.atoms[centre]), error, force, *_switching_of(comparison, around)
    )


def _spot(
    comparison: Comparison,
    compared: Compared,
    ordinary: OrdinaryAtoms,
    place: _Place,
    is_defect: Flags,
) -> Spot:
    forces, atoms = compared.forces_on(place.inner), comparison.placed.atoms[place.inner]
    errors = np.linalg.norm(comparison.result.forces[atoms] - forces, axis=1)
    gaps = ordinary.gaps(compared, place.inner)
    around = np.flatnonzero(comparison.around(comparison.marked(place.centre), AROUND))
    error, energy, noise = ordinary.energy_of(compared, np.flatnonzero(place.region))
    least_switch, is_held = _switching_of(comparison, around)
    return Spot(
        int(atoms[errors.argmax()]),
        float(errors.max()),
        float(np.sqrt(np.mean(forces**2))),
        float(gaps[worst := np.abs(gaps).argmax()]),
        ordinary.energy_of(compared, place.inner[[worst]])[1],
        error,
        energy,
        noise,
        place.is_contained,
        float(np.abs(comparison.result.forces[comparison.placed.atoms[place.region]]).max()),
        ordinary.stress_of(around),
        bool(is_defect[place.inner].any()),
        least_switch,
        is_held,
    )


def _switching_of(comparison: Comparison, slots: Ints) -> tuple[float, bool]:
    held = comparison.mixture.fixed[comparison.placed.atoms[slots]]
    return float(comparison.switch[slots].min()), bool((held > 0).any())


def measure_stress(
    comparison: Comparison, batches: list[Ints], size: int
) -> tuple[StressError, float]:
    """Return that of the whole system, and the scatter of an atom's virial in eV.

    `size` counts the slots in all batches.
    """
    virials, count = np.array([comparison.virials(batch)[0] for batch in batches]), len(batches)
    scatter = virials.std(axis=0).max() * count / np.sqrt(size * max(count - 1, 1))
    counts = comparison.step.counts
    among, atoms = counts.fast + counts.mixed, sum(counts)
    error = (
        virials.sum(axis=0) * among / size + comparison.step.diagnostics.switching_virial
    ) / atoms
    noise = scatter * np.sqrt(1 / size - 1 / among) * among / atoms
    return _in_gpa(comparison, error, comparison.result.virial / atoms - error, noise), float(
        scatter
    )


def _in_gpa(comparison: Comparison, *virials: Floats | float) -> StressError:
    return StressError(
        *(float(np.abs(each).max() / comparison.spacing**3 / units.GPa) for each in virials)
    )
