"""Learn the descriptor "novelty" from frames of sound bulk."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.models.triplets.basis import ANY, Channel, MomentBasis
from apserver.runtime.arrays import Flags, Floats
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
REWEIGHTINGS = 3
MARGIN = 1.1  # and lies this far above nearly all of the other frames


class SoundFrames(NamedTuple):
    """Frames of one phase, in which every atom is to be fast."""

    thermal: list[Structure]
    others: list[Structure]  # cooler, or more strained
    displacement: float  # Å, the thermal rms of x
    is_ordered: bool = True


def learn_novelty(phases: list[SoundFrames], inner: float, cutoff: float) -> NoveltyFile:
    """Each element of each phase is a kind, since one pooled Gaussian would be blind to defects."""
    frames = [frame for phase in phases for frame in phase.thermal + phase.others]
    counts = [sum(len(f.species) for f in own) for phase in phases for own in phase[:2]]
    of_phase, is_other = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    elements = frames[0].elements
    channels = [Channel(n, ANY, highest) for n, highest in enumerate(DEGREES)]
    channels += [Channel(0, element, ELEMENT_DEGREE) for element in range(1, len(elements))]
    basis = MomentBasis(inner, cutoff, tuple(channels))
    shells = [NearBonds(basis, f, np.arange(len(f.species)), find_bonds(f, cutoff)) for f in frames]
    species = np.concatenate([frame.species for frame in frames])
    products = np.concatenate([shell.products(DEGREE) for shell in shells], axis=1)
    sums = np.concatenate([shell.radial.sum(axis=1) for shell in shells])
    degrees = np.array([l for l in range(DEGREE + 1) for _ in basis.having(l)])
    metrics = [_metric(basis, shells, len(elements), l) for l in range(DEGREE + 1)]
    softness = SOFTNESS * min(phase.displacement for phase in phases)
    mixings, kinds = [], []
    for a, element in enumerate(elements):
        own = products[:, species == a]
        mixing = np.vstack([_mixing(basis, l, metrics[l], own[l]) for l in range(DEGREE + 1)])
        norms = [
            np.einsum("c,ncd,d->n", row, own[l], row)
            for row, l in zip(mixing, degrees, strict=True)
        ]
        q = np.where(
            degrees == 0, sums[species == a] @ mixing.T, np.sqrt(np.abs(norms).T + softness**2)
        )
        mixings.append(mixing)
        for number in np.unique(of_phase[species == a]):
            its = of_phase[species == a] == number
            is_thermal = is_other[species == a][its] == 0
            kinds.append((element, *_gaussian(q[its], is_thermal, phases[number])))
    names, means, whitening = zip(*kinds, strict=True)
    features = tuple(degrees.tolist()), np.array(mixings), softness
    return NoveltyFile(elements, basis, *features, names, np.array(means), np.array(whitening))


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
    return mean, whitening / _rim(g, is_thermal)


def _rim(g: Floats, is_thermal: Flags) -> float:
    """The thermal tail is extrapolated, since the largest of a sample would be mostly chance."""
    usual, rare = np.quantile(g[is_thermal], [0.9, 0.99])
    return float(max(rare + DECADES * (rare - usual), MARGIN * np.quantile(g[~is_thermal], 0.99)))


def _metric(basis: MomentBasis, shells: list[NearBonds], elements: int, l: int) -> Floats:
    """Return the covariance of one moment's channels when every neighbour moves by 1 Å."""

    def summed(r: Floats, radial: Floats, slopes: Floats) -> Floats:
        turning = radial / r[:, None]
        return np.asarray(slopes.T @ slopes + l * (l + 1) * turning.T @ turning) / (2 * l + 1)

    count = len(basis.channels)
    atoms = sum(len(shell.lengths) for shell in shells)
    found = sum(
        summed(s.lengths.ravel(), s.radial.reshape(-1, count), s.slopes.reshape(-1, count))
        for s in shells
    )
    neighbours = sum(np.count_nonzero(shell.lengths < basis.cutoff) for shell in shells) / atoms
    r = np.tile(np.linspace(basis.inner, basis.cutoff, 50), elements)
    even = summed(r, *basis.radial(r, np.repeat(np.arange(elements), 50))) / len(r)
    return np.asarray(found / atoms + SMEARING * neighbours * even)


def _mixing(basis: MomentBasis, l: int, metric: Floats, products: Floats) -> Floats:
    """Return rows that heat moves alike and independently. One takes the crystal's own part."""
    used = np.ix_(basis.having(l), basis.having(l))
    axes = scipy.linalg.eigh(products.mean(axis=0)[used], metric[used])[1]
    rows = np.zeros((len(axes), len(basis.channels)))
    rows[:, basis.having(l)] = axes.T
    return rows
