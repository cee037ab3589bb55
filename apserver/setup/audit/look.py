"""One look: a random sample, and a few spots where an error is most likely."""

from typing import NamedTuple

import numpy as np

from apserver.runtime.arrays import Flags, Ints
from apserver.setup.audit.comparison import Compared, Step
from apserver.setup.audit.ordinary import Ordinary, Stress, draw_sample
from apserver.setup.audit.survey import Candidates

# Atomic spacings from a spot: whose forces are compared, and which count as its surroundings.
INNER, AROUND = 1.45, 2.2
MOST_IN_DEFECT = 1200  # atoms
COMPACT = 3.0  # atomic spacings, of a costly model's sample
NOTABLE_SWITCHING = 0.02  # eV/Å
SECOND_OPINION = 5  # more places of ordinary crystal, if the first gives cause for doubt


class Bulk(NamedTuple):
    """Root mean squares of the force components of ordinary atoms, eV/Å."""

    atom: int
    error: float
    force: float
    least_switch: float
    is_held: bool


class Spot(NamedTuple):
    atom: int  # the one with the largest force error
    force_error: float  # eV/Å, on that atom
    force: float  # the rms of the precise components there
    gap: float  # eV; the λ Δ there that is farthest from the ordinary
    energy_error: float  # eV, of the defect there, measured from the ordinary crystal
    energy: float  # of that defect
    energy_noise: float
    is_contained: bool  # whether those are of a whole defect
    largest_force: float  # eV/Å, a component, anywhere in it
    stress: Stress
    is_defect: bool  # whether it is stranger than heat can explain
    least_switch: float  # the least λ among the atoms around
    is_held: bool  # whether one of those is held at a λ above 0


class Look(NamedTuple):
    bulk: Bulk
    spots: list[Spot]  # the first is around the atom that has long been the strangest
    stress: Stress  # of the whole system
    mean_gap: float  # eV; of λ Δ, in the sample
    gap_scatter: float


class _Place(NamedTuple):
    centre: int
    inner: Ints
    region: Flags
    is_contained: bool


def look_at(step: Step, candidates: Candidates, doubt: float, random: np.random.Generator) -> Look:
    """`doubt` is the bulk's force error, in eV/Å, from which more atoms are compared."""
    usable = np.flatnonzero(step.switch * step.is_own)
    if step.is_frugal:
        centre = _plainest(step, random.permutation(usable), candidates.is_defect)[0]
        usable = np.flatnonzero(step.switch * step.around(step.marked(centre), COMPACT))
    sample = draw_sample(step, usable, random)
    tried = sample if step.is_frugal else np.append(candidates.slots, sample)
    compared = step.compare(step.marked(tried))
    ordinary, mean_gap = Ordinary(step, sample, compared), float(compared.errors[sample].mean())

    off = np.abs(ordinary.gaps(compared, tried))
    centres = [candidates.lasting, candidates.slots[0], tried[off.argmax()]]
    if step.is_frugal:
        centres = [candidates.slots[0]]
    elif step.adaptive.extremes.switching_force > NOTABLE_SWITCHING:
        centres.append(step.most_pushed())
    places: list[_Place] = []
    for centre in map(int, centres):
        if not any(centre in place.inner for place in places):
            places.append(_place_around(step, centre))

    plain = _plainest(step, random.permutation(sample), candidates.is_defect)
    inner = step.around(step.marked(plain[0]), INNER)
    del compared  # each is as large as the system
    compared = step.compare(np.any([step.within_reach(inner), *(p.region for p in places)], axis=0))
    bulk = _bulk(step, compared, inner, plain[0])
    spots = [_spot(step, compared, ordinary, place, candidates.is_defect) for place in places]
    del compared
    if bulk.error > doubt and not step.is_frugal:
        inner |= step.around(step.marked(plain[: 1 + SECOND_OPINION]), INNER)
        bulk = _bulk(step, step.compare(step.within_reach(inner)), inner, plain[0])
    return Look(bulk, spots, ordinary.stress, mean_gap, ordinary.scatter)


def _plainest(step: Step, slots: Ints, is_defect: Flags) -> Ints:
    """Put first those far from defects and from atoms that are not fast, and then the fastest."""
    is_near = step.around(step.is_slow | is_defect, INNER + AROUND)[slots]
    return slots[np.argsort(is_near - step.switch[slots], kind="stable")]


def _place_around(step: Step, centre: int) -> _Place:
    """The region grows over the atoms that are not fast, unless there is no end to them."""
    inner = step.around(step.marked(centre), INNER)
    region = least = step.within_reach(inner)
    while np.count_nonzero(region) <= MOST_IN_DEFECT:
        grown = region | step.around(region & step.is_slow, AROUND)
        if (grown & ~step.is_whole).any():
            break
        if np.array_equal(grown & step.is_slow, region & step.is_slow):
            return _Place(centre, np.flatnonzero(inner), grown, True)
        region = grown
    return _Place(centre, np.flatnonzero(inner), least, False)


def _bulk(step: Step, compared: Compared, inner: Flags, centre: int) -> Bulk:
    slots = np.flatnonzero(inner)
    forces = compared.forces_on(slots)
    errors = step.result.forces[step.placed.atoms[slots]] - forces
    error, force = (float(np.sqrt(np.mean(each**2))) for each in (errors, forces))
    around = np.flatnonzero(step.around(inner, AROUND))
    return Bulk(int(step.placed.atoms[centre]), error, force, *_switching_of(step, around))


def _spot(
    step: Step, compared: Compared, ordinary: Ordinary, place: _Place, is_defect: Flags
) -> Spot:
    forces, atoms = compared.forces_on(place.inner), step.placed.atoms[place.inner]
    errors = np.linalg.norm(step.result.forces[atoms] - forces, axis=1)
    gaps = ordinary.gaps(compared, place.inner)
    around = np.flatnonzero(step.around(step.marked(place.centre), AROUND))
    return Spot(
        int(atoms[errors.argmax()]),
        float(errors.max()),
        float(np.sqrt(np.mean(forces**2))),
        float(gaps[np.abs(gaps).argmax()]),
        *ordinary.energy_of(compared, np.flatnonzero(place.region)),
        place.is_contained,
        float(np.abs(step.result.forces[step.placed.atoms[place.region]]).max()),
        ordinary.stress_of(around),
        bool(is_defect[place.inner].any()),
        *_switching_of(step, around),
    )


def _switching_of(step: Step, slots: Ints) -> tuple[float, bool]:
    held = step.adaptive.fixed[step.placed.atoms[slots]]
    return float(step.switch[slots].min()), bool((held > 0).any())
