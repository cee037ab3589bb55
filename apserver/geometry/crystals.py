"""The cubic lattices, and which of them a structure is made of."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, find_bonds
from apserver.runtime.arrays import Floats, Ints, evenly

SAMPLE = 4000  # atoms
NEAREST, REACH = (
    18,
    7.0,
)  # neighbours; and Å, beyond the last of those in any metal but the heavy alkalis
ORDERED = 0.3  # a crystal's centrosymmetry is below this, in squared nearest distances
VOTERS, MELT = 40, 0.25  # atoms; and the share of them that look perfect in a melt, at most


class Cubic(NamedTuple):
    """A cubic lattice. Lengths are in lattice constants."""

    name: str
    basis: tuple[tuple[int, int, int], ...]  # in halves
    neighbours: int  # the shell that descriptors look at
    nearest: float
    mean_distance: float  # within that shell


FCC = Cubic("fcc", ((0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)), 12, 0.5**0.5, 0.5**0.5)
BCC = Cubic("bcc", ((0, 0, 0), (1, 1, 1)), 14, 0.75**0.5, (8 * 0.75**0.5 + 6) / 14)
CUBIC = {"fcc": FCC, "bcc": BCC}


class CubicBulk(NamedTuple):
    """The fcc or bcc crystal that a structure's atoms sit in, whatever their elements."""

    lattice: Cubic
    constant: float  # Å
    atoms: Ints  # those of a sample that sit in perfect crystal


def find_bulk(structure: Structure, lattice: Cubic | None = None) -> CubicBulk | None:
    """Return the given lattice or the commoner one, or None if no atom sits in it."""
    sample = evenly(np.arange(len(structure.positions)), SAMPLE)
    return bulk_of(Surroundings(structure, REACH).nearest(sample, NEAREST), sample, lattice)


def bulk_of(bonds: Floats, sample: Ints, lattice: Cubic | None) -> CubicBulk | None:
    """`bonds` (sample, NEAREST, 3) are in the order of their lengths."""
    lengths = np.linalg.norm(bonds, axis=2)
    # The 13th and 14th neighbours lie with the next four in fcc, and with the first 12 in bcc.
    middle = lengths[:, 12:14].mean(axis=1)
    is_fcc = middle / lengths[:, :12].mean(axis=1) > lengths[:, 14:].mean(axis=1) / middle
    found = []
    for each in [lattice] if lattice else [FCC, BCC]:
        constants = lengths[:, : each.neighbours].mean(axis=1) / each.mean_distance
        disorder = _centrosymmetry(bonds[:, : each.neighbours]) / (each.nearest * constants) ** 2
        if (fits := (is_fcc == (each is FCC)) & (disorder < ORDERED)).any():
            found.append(CubicBulk(each, float(np.median(constants[fits])), sample[fits]))
    return max(found, key=lambda bulk: len(bulk.atoms), default=None)


def deep_in_crystal(structure: Structure, radius: float) -> Ints:
    """Return the atoms of a sample that have only fcc or bcc crystal within a radius.

    Heat spoils many single atoms, so it goes by the share of perfect ones around each.
    """
    if (bulk := find_bulk(structure)) is None:
        return np.empty(0, np.int64)
    sample = evenly(np.arange(len(structure.positions)), SAMPLE)
    few = replace(
        structure, species=structure.species[sample], positions=structure.positions[sample]
    )
    volume = bulk.constant**3 / len(bulk.lattice.basis) * len(structure.positions) / len(sample)
    bonds = find_bonds(few, max(radius, np.cbrt(VOTERS * volume / (4 / 3 * np.pi))))
    is_perfect = np.isin(sample, bulk.atoms)[bonds.partners]
    voters = np.maximum(np.bincount(bonds.centres, minlength=len(sample)), 1)
    shares = np.bincount(bonds.centres, is_perfect, len(sample)) / voters
    return sample[shares > max(0.85 * np.quantile(shares, 0.95), MELT)]


def _centrosymmetry(bonds: Floats) -> Floats:
    """Pair each bond with its best opposite, Å²."""
    sums = ((bonds[:, :, None] + bonds[:, None]) ** 2).sum(axis=3)
    return np.asarray(0.5 * sums.min(axis=2).sum(axis=1))
