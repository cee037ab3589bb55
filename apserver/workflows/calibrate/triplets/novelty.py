"""Learn the descriptor "novelty" from frames of sound bulk."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.models.triplets.basis import ANY, Channel, MomentBasis
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.switching.descriptors.novelty_file import NoveltyFile
from apserver.workflows.calibrate.triplets.design import NearBonds

DEGREES = 5, 4, 4  # the highest l of each radial function; l = 5 sees a stacking fault
DEGREE = max(DEGREES)
ELEMENT_DEGREE = 2  # of the one channel that each further element gets
# Bonds that count as spread evenly over the whole range, for each real one. Without them, a
# feature that is flat at the crystal's own distances would be very steep between them.
SMEARING = 1.5
FLOOR = 0.5  # least spread of any feature, in thermal displacements
SOFTNESS = 0.5  # thermal displacements
DECADES = 1.6  # g = 1 is passed by about one thermal atom in 100 × 10^DECADES
OF_RANDOM_SITES = 0.5  # more decades, since chance gives a longer tail than heat
REWEIGHTINGS = 3
MARGIN = 1.1  # and lies this far above nearly all of the other frames

Numbering = Callable[[Structure], Ints]  # numbers a frame's atoms by their place; -1 leaves one out


class SoundFrames(NamedTuple):
    """Frames of one phase, in which every atom is to be fast."""

    thermal: list[Structure]
    others: list[Structure]  # cooler, or more strained
    displacement: float  # Å, the thermal rms of x
    is_ordered: bool = True
    has_random_sites: bool = False
    places: Numbering | None = None
    is_defect: bool = False  # whether an atom in any place but 0 is beside a defect


class _Moments(NamedTuple):
    """What the learning needs of some atoms of one frame."""

    species: Ints
    places: Ints
    products: Floats  # (l, atoms, c, c′)
    sums: Floats  # (atoms, c)
    metrics: Floats  # (l, c, c′), summed over the atoms
    neighbours: int


def learn_novelty(
    phases: list[SoundFrames], inner: float, cutoff: float, highest: tuple[int, ...] = DEGREES
) -> NoveltyFile:
    """Each element in each place of each phase is a kind: one pooled Gaussian would be blind."""
    elements = phases[0].thermal[0].elements
    channels = [Channel(n, ANY, degree) for n, degree in enumerate(highest)]
    channels += [Channel(0, element, ELEMENT_DEGREE) for element in range(1, len(elements))]
    basis = MomentBasis(inner, cutoff, tuple(channels))
    groups = [[_moments(basis, f, p.places) for f in own] for p in phases for own in p[:2]]
    found = [each for group in groups for each in group]
    counts = [sum(len(each.species) for each in group) for group in groups]
    of_phase, is_other = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    species, places = (np.concatenate([each[k] for each in found]) for k in (0, 1))
    places = np.column_stack([of_phase, places])
    products = np.concatenate([each.products for each in found], axis=1)
    sums = np.concatenate([each.sums for each in found])
    degrees = np.array([l for l in range(DEGREE + 1) for _ in basis.having(l)])
    metrics = [_metric(basis, found, len(elements), l) for l in range(DEGREE + 1)]
    softness = SOFTNESS * min(phase.displacement for phase in phases)
    mixings, kinds = np.zeros((len(elements), len(degrees), len(channels))), []
    for a in np.unique(species):
        own = products[:, species == a]
        mixing = np.vstack([_mixing(basis, l, metrics[l], own[l]) for l in range(DEGREE + 1)])
        norms = [
            np.einsum("c,ncd,d->n", row, own[l], row)
            for row, l in zip(mixing, degrees, strict=True)
        ]
        q = np.where(
            degrees == 0, sums[species == a] @ mixing.T, np.sqrt(np.abs(norms).T + softness**2)
        )
        mixings[a] = mixing
        for place in np.unique(places[species == a], axis=0):
            its = (places[species == a] == place).all(axis=1)
            is_thermal = is_other[species == a][its] == 0
            if is_thermal.any() and not is_thermal.all():
                phase = phases[place[0]]
                at_defect = phase.is_defect and place[1] > 0
                kinds.append((elements[a], *_gaussian(q[its], is_thermal, phase), at_defect))
    names, means, whitening, at_defects = zip(*kinds, strict=True)
    features = tuple(degrees.tolist()), mixings, softness
    tables = np.array(means), np.array(whitening), tuple(np.flatnonzero(at_defects).tolist())
    return NoveltyFile(elements, basis, *features, names, *tables)


def _moments(basis: MomentBasis, frame: Structure, places: Numbering | None) -> _Moments:
    own = places(frame) if places else np.zeros(len(frame.species), np.int64)
    centres, count = np.flatnonzero(own >= 0), len(basis.channels)
    shell = NearBonds(basis, frame, centres, Surroundings(frame, basis.cutoff).bonds(centres))
    bonds = shell.lengths.ravel(), shell.radial.reshape(-1, count), shell.slopes.reshape(-1, count)
    return _Moments(
        frame.species[centres],
        own[centres],
        shell.products(DEGREE),
        shell.radial.sum(axis=1),
        np.array([_moved(*bonds, l) for l in range(DEGREE + 1)]),
        int(np.count_nonzero(shell.lengths < basis.cutoff)),
    )


def _gaussian(q: Floats, is_thermal: Flags, phase: SoundFrames) -> tuple[Floats, Floats]:
    """Return q̄ and W.

    Chance puts several solutes around a few atoms. A rim that held those would be so wide in every
    direction that it held a vacancy too. So the farthest atoms are given more weight, which widens
    only the directions in which they lie.
    """
    weights = None
    for _ in range(1 if phase.is_ordered else REWEIGHTINGS):
        mean = np.average(q, axis=0, weights=weights)
        spreads, axes = np.linalg.eigh(np.cov(q.T, aweights=weights))
        whitening = (axes / np.sqrt(spreads + (FLOOR * phase.displacement) ** 2)).T
        g = np.linalg.norm((q - mean) @ whitening.T, axis=1)
        weights = g**2 if weights is None else weights * g**2
    return mean, whitening / _rim(g, is_thermal, DECADES + OF_RANDOM_SITES * phase.has_random_sites)


def _rim(g: Floats, is_thermal: Flags, decades: float) -> float:
    """The thermal tail is extrapolated, since the largest of a sample would be mostly chance."""
    usual, rare = np.quantile(g[is_thermal], [0.9, 0.99])
    return float(max(rare + decades * (rare - usual), MARGIN * np.quantile(g[~is_thermal], 0.99)))


def _moved(r: Floats, radial: Floats, slopes: Floats, l: int) -> Floats:
    """Return the covariance of one moment's channels when the end of each bond moves by 1 Å."""
    turning = radial / r[:, None]
    return np.asarray(slopes.T @ slopes + l * (l + 1) * turning.T @ turning) / (2 * l + 1)


def _metric(basis: MomentBasis, found: list[_Moments], elements: int, l: int) -> Floats:
    """Return that of a mean atom."""
    atoms = sum(len(each.species) for each in found)
    neighbours = sum(each.neighbours for each in found) / atoms
    r = np.tile(np.linspace(basis.inner, basis.cutoff, 50), elements)
    even = _moved(r, *basis.radial(r, np.repeat(np.arange(elements), 50)), l) / len(r)
    return np.asarray(sum(each.metrics[l] for each in found) / atoms + SMEARING * neighbours * even)


def _mixing(basis: MomentBasis, l: int, metric: Floats, products: Floats) -> Floats:
    """Return rows that heat moves alike and independently. One takes the crystal's own part."""
    used = np.ix_(basis.having(l), basis.having(l))
    axes = scipy.linalg.eigh(products.mean(axis=0)[used], metric[used])[1]
    rows = np.zeros((len(axes), len(basis.channels)))
    rows[:, basis.having(l)] = axes.T
    return rows
