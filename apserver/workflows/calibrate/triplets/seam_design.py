"""A rectified seam term as a linear function of its couplings c, in plain numpy."""

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Bonds, Surroundings
from apserver.method.seam.file import SeamFile
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.calibrate.triplets.columns import Columns, gatherer


class SeamBonds:
    """The bonds that a rectified seam term has for some centres: those of c, and those of b."""

    def __init__(self, seam: SeamFile, structure: Structure, centres: Ints) -> None:
        self._knots, self._species, self._centres = seam.knots, structure.species, centres
        self._count, around = len(seam.elements), Surroundings(structure, seam.knots.cutoff)
        bonds = around.bonds(centres)
        near = np.union1d(centres, bonds.partners)
        of_b = bonds if len(near) == len(centres) else around.bonds(near)
        ends = self._species[of_b.centres, None], self._species[of_b.partners, None]

        def sources(derivative: int) -> Floats:
            splines, values = seam.knots.basis(of_b.lengths, derivative)
            return np.asarray((seam.sources[:, *ends, splines] * values).sum(axis=2))

        sums = [np.bincount(of_b.centres, each, len(self._species)) for each in sources(0)]
        y = np.maximum(sums + seam.levels[:, self._species], 0)
        y *= np.isin(np.arange(len(self._species)), near)
        share = y**2 / (1 + y**2)
        self._h, slopes = y * share, (share * (3 - 2 * share))[:, of_b.centres] * sources(1)
        has_h, has_slope = self._h.any(axis=0), slopes.any(axis=0)
        self._of_c = Bonds(*(x[has_h[bonds.centres] | has_h[bonds.partners]] for x in bonds))
        self._of_b, self._slopes = Bonds(*(x[has_slope] for x in of_b)), slopes[:, has_slope]
        self.touched = np.unique(np.concatenate([*self._of_c[:2], *self._of_b[:2]]))

    def columns(self, weights: Floats, touched: Ints) -> Columns:
        """The columns are by the lesser element, the greater, the channel and the spline."""
        bonds, of_b, atoms = self._of_c, self._of_b, len(self._species)
        low, high = np.sort(self._species[np.array(bonds[:2])], axis=0)
        rows, energies, slopes = np.arange(len(low))[:, None], [], []
        values, derivatives = np.zeros((2, len(low), self._count**2, self._knots.intervals))
        for derivative, out in enumerate((values, derivatives)):
            splines, found = self._knots.basis(bonds.lengths, derivative)
            np.add.at(out, (rows, (low * self._count + high)[:, None], splines), found)
        by_h, own = np.zeros((atoms, *values.shape[1:])), weights[bonds.centres]
        np.add.at(by_h, bonds.partners, own[:, None, None] * values)
        np.subtract.at(by_h, bonds.centres, own[:, None, None] * values)
        for h, of_h in zip(self._h, self._slopes, strict=True):
            rises, gaps = h[bonds.partners] - h[bonds.centres], np.zeros_like(by_h)
            np.add.at(gaps, bonds.centres, rises[:, None, None] * values)
            energies.append(gaps[self._centres])
            direct = _along(bonds, own * rises, derivatives, touched)
            slopes.append(direct + _along(of_b, of_h, by_h[of_b.centres], touched))
        return np.stack(energies, axis=-2), np.stack(slopes, axis=-2)


def _along(bonds: Bonds, factors: Floats, by_length: Floats, touched: Ints) -> Floats:
    """Turn ∂E/∂r (bonds, ...), times these factors, into (touched + 3, 3, ...)."""
    flat = by_length.reshape(len(factors), np.prod(by_length.shape[1:]))
    parts = (factors * each / bonds.lengths for each in bonds.vectors.T)
    found = np.stack([gatherer(*bonds[:3], part, touched) @ flat for part in parts], axis=1)
    return found.reshape(-1, 3, *by_length.shape[1:])
