"""Recognise the reference's cell in another basis of the same lattice, as after a box flip.

Fixed pairs keep their images by their fractional bonds, which mean something only in the basis
that the reference's has deformed into. The cell alone cannot tell that basis: a flip looks like
a shear, and a permutation like a rotation. The atoms can.
"""

import math
from itertools import product

import numpy as np
from ase.geometry.minkowski_reduction import minkowski_reduce

from apserver.geometry.cell import Basis, Periodicity
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.ranks import Ranks
from apserver.switching.descriptors.pairs import BOND_SCALE, Pairs

SAMPLE = 24  # atoms
THIN = 1 / 8  # of the cell; with shorter bonds, every compact basis gives the same images
NEAR = 0.1  # a cell whose deformation is within this of none has not changed its basis
GOOD = 0.15  # misfit, in bond lengths, that heat and defects account for
CLEARLY = 0.8  # of the misfit of the basis as given, which another has to undercut
PER_STRAIN = 0.1  # misfit; of bases that fit the sample equally, the least strained wins
TIE = 1e-9  # misfit; only rounding parts a basis from its mirror image in a cell one atom wide
CHOICES = 12  # lattice vectors that are tried for each of the reference's
BASES = 96  # the least strained are tried; a cube alone has 48

_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)], np.float64)


class Rebaser:
    """A finder of the basis that the reference's has become, from a sample of the pairs."""

    def __init__(
        self,
        periodicity: Periodicity,
        pairs: Pairs,
        positions: Floats,
        reference: Basis,
        ranks: Ranks,
    ) -> None:
        """`positions` and `reference` are those that the pairs were chosen from."""
        self._periodicity, self._reference, self._ranks = periodicity, reference, ranks
        atoms = ranks.evenly(np.flatnonzero(~pairs.unpaired), SAMPLE)
        partners = pairs.partners[atoms]
        self._ends = np.repeat(atoms, math.prod(partners.shape[1:])), partners.ravel()
        coarse = ranks.joined(pairs.bonds[atoms].swapaxes(-1, -2).reshape(-1, 3) / BOND_SCALE)
        self._used: Ints | slice = slice(None)
        bonds = self._spans(positions) @ reference.inverse
        bonds -= np.rint(bonds - coarse) * reference.periodic
        self._used = np.flatnonzero(bonds.any(axis=1))  # spare lanes pair an atom with itself
        self._bonds = bonds[self._used]
        self._is_thin = bool((np.abs(coarse) * reference.periodic > THIN).any())
        self._latest: tuple[bytes, Floats] = b"", np.empty((0, 3, 3))

    def basis(self, positions: Floats, cell: Floats) -> Basis:
        """It depends on these arguments alone."""
        compact = self._periodicity.basis(cell)
        if not self._is_thin:
            return compact
        given, periodic = self._periodicity.following(cell), self._reference.periodic
        change = self._reference.inverse @ ((given - self._reference.vectors) * periodic[:, None])
        if np.abs(change).max() < NEAR:
            return compact
        spans = self._spans(positions)
        if (misfit := self._misfits(spans, given[None])[0]) > GOOD:
            others = self._candidates(compact.vectors)
            misfits = self._misfits(spans, others)
            if misfits.min(initial=np.inf) < CLEARLY * misfit:
                given = others[misfits.argmin()]
        if self._are_mirrored(spans, given[None])[0]:
            given = self._unmirrored(spans, given, compact.vectors)
        return Basis(np.ascontiguousarray(given), np.linalg.inv(given), periodic)

    def _spans(self, positions: Floats) -> Floats:
        return self._ranks.joined(positions[self._ends[1]] - positions[self._ends[0]])[self._used]

    def _misfits(self, spans: Floats, bases: Floats) -> Floats:
        """Return, for (bases, 3, 3), how far the bonds are from where each would have them."""
        off = spans @ np.linalg.inv(bases) - self._bonds
        off = (off - np.rint(off)) * self._reference.periodic
        length = np.linalg.norm(self._bonds @ self._reference.vectors, axis=1).mean()
        misfits = np.linalg.norm(off @ bases, axis=2).mean(axis=1) / length
        return np.asarray(misfits + PER_STRAIN * self._strains(bases))

    def _are_mirrored(self, spans: Floats, bases: Floats) -> Flags:
        """The normals of open directions have any sign, so the atoms give their handedness."""
        is_open = self._reference.periodic == 0
        across = self._bonds[:, is_open].T @ (spans @ np.linalg.inv(bases))[..., is_open]
        return np.asarray(
            np.linalg.det(self._reference.inverse @ bases) * np.linalg.det(across) < 0
        )

    def _unmirrored(self, spans: Floats, given: Floats, compact: Floats) -> Floats:
        """No motion mirrors a crystal, so prefer a basis that fits as well without that."""
        others = self._candidates(compact)
        ties = np.abs(self._misfits(spans, others) - self._misfits(spans, given[None])) < TIE
        return next(iter(others[ties & ~self._are_mirrored(spans, others)]), given)

    def _strains(self, bases: Floats) -> Floats:
        deformations = self._reference.inverse @ bases
        return np.asarray(np.abs(np.log(np.linalg.svd(deformations, compute_uv=False))).sum(axis=1))

    def _candidates(self, compact: Floats) -> Floats:
        """Return the bases of the lattice whose vectors have about the reference's lengths."""
        if (key := compact.tobytes()) != self._latest[0]:
            periodic, rows = self._reference.periodic > 0, []
            # A compact basis may still be several flips from the shortest, and a step is one.
            compact = np.asarray(minkowski_reduce(compact, periodic)[0])
            steps = _STEPS[~_STEPS[:, ~periodic].any(axis=1)]
            lengths = np.linalg.norm(steps @ compact, axis=1)
            for axis, wanted in enumerate(np.linalg.norm(self._reference.vectors, axis=1)):
                nearest = np.argsort(np.abs(np.log(lengths / wanted)), kind="stable")[:CHOICES]
                rows.append(steps[nearest] if periodic[axis] else np.eye(3)[axis, None])
            picks = np.indices([len(row) for row in rows]).reshape(3, -1)
            changes = np.stack([row[k] for row, k in zip(rows, picks, strict=True)], axis=1)
            bases = changes[np.abs(np.linalg.det(changes)).round() == 1] @ compact
            self._latest = key, bases[np.argsort(self._strains(bases), kind="stable")[:BASES]]
        return self._latest[1]
