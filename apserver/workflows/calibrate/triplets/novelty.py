"""Learn the descriptor "novelty" from frames of sound bulk."""

import numpy as np
import scipy.linalg

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.models.triplets.basis import ANY, Basis, Channel
from apserver.runtime.arrays import Floats
from apserver.switching.descriptors.novelty_file import NoveltyFile
from apserver.workflows.calibrate.triplets.design import Shell

ORDERS, DEGREE = 3, 4
ELEMENT_DEGREE = 2  # of the one channel that each further element gets
SMEARING = 0.1  # share of the bonds that count as spread evenly over the whole range
FLOOR = 0.5  # least spread of any feature, in thermal displacements
SOFTNESS = 0.5  # thermal displacements
USUAL = 0.99  # the share of the bulk that has g below 1


def learn_novelty(
    frames: list[Structure], inner: float, cutoff: float, displacement: float
) -> NoveltyFile:
    """`displacement` is the root mean square of each thermal component, Å."""
    elements = frames[0].elements
    channels = [Channel(n, ANY, DEGREE) for n in range(ORDERS)]
    channels += [Channel(0, element, ELEMENT_DEGREE) for element in range(1, len(elements))]
    basis = Basis(inner, cutoff, tuple(channels))
    shells = [Shell(basis, f, np.arange(len(f.species)), find_bonds(f, cutoff)) for f in frames]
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
        parts.append((mixing, q.mean(axis=0), whitening / np.quantile(g, USUAL)))
    mixing, means, whitening = map(np.array, zip(*parts, strict=True))
    return NoveltyFile(elements, basis, tuple(degrees.tolist()), mixing, softness, means, whitening)


def _metric(basis: Basis, shells: list[Shell], elements: int, l: int) -> Floats:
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


def _mixing(basis: Basis, l: int, metric: Floats, products: Floats) -> Floats:
    """Return rows that heat moves alike and independently. One takes the crystal's own part."""
    used = np.ix_(basis.having(l), basis.having(l))
    axes = scipy.linalg.eigh(products.mean(axis=0)[used], metric[used])[1]
    rows = np.zeros((len(axes), len(basis.channels)))
    rows[:, basis.having(l)] = axes.T
    return rows
