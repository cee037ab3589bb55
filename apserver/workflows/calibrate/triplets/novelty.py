"""Learn the descriptor "novelty" from frames of sound bulk."""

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
MARGIN = 1.1  # and lies this far above nearly all of the other frames


def learn_novelty(
    thermal: list[Structure],
    others: list[Structure],
    inner: float,
    cutoff: float,
    displacement: float,
) -> NoveltyFile:
    """The `others` are cooler or more strained. `displacement` is the thermal rms of x, Å."""
    frames, elements = thermal + others, thermal[0].elements
    is_thermal = np.arange(sum(len(f.species) for f in frames)) < sum(
        len(f.species) for f in thermal
    )
    channels = [Channel(n, ANY, highest) for n, highest in enumerate(DEGREES)]
    channels += [Channel(0, element, ELEMENT_DEGREE) for element in range(1, len(elements))]
    basis = MomentBasis(inner, cutoff, tuple(channels))
    shells = [NearBonds(basis, f, np.arange(len(f.species)), find_bonds(f, cutoff)) for f in frames]
    species = np.concatenate([frame.species for frame in frames])
    products = np.concatenate([shell.products(DEGREE) for shell in shells], axis=1)
    sums = np.concatenate([shell.radial.sum(axis=1) for shell in shells])
    degrees = np.array([l for l in range(DEGREE + 1) for _ in basis.having(l)])
    metrics = [_metric(basis, shells, len(elements), l) for l in range(DEGREE + 1)]
    softness, parts = SOFTNESS * displacement, []
    for a in range(len(elements)):
        own = products[:, species == a]
        mixing = np.vstack([_mixing(basis, l, metrics[l], own[l]) for l in range(DEGREE + 1)])
        norms = [
            np.einsum("c,ncd,d->n", row, own[l], row)
            for row, l in zip(mixing, degrees, strict=True)
        ]
        q = np.where(
            degrees == 0, sums[species == a] @ mixing.T, np.sqrt(np.abs(norms).T + softness**2)
        )
        spreads, axes = np.linalg.eigh(np.cov(q.T))
        whitening = (axes / np.sqrt(spreads + (FLOOR * displacement) ** 2)).T
        g = np.linalg.norm((q - q.mean(axis=0)) @ whitening.T, axis=1)
        parts.append((mixing, q.mean(axis=0), whitening / _rim(g, is_thermal[species == a])))
    mixing, means, whitening = map(np.array, zip(*parts, strict=True))
    return NoveltyFile(elements, basis, tuple(degrees.tolist()), mixing, softness, means, whitening)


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
