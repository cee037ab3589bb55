"""Explicit lists of bonds, for analysis and fitting. The force kernels keep none."""

from itertools import product
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.runtime.arrays import Floats, Ints


class Bonds(NamedTuple):
    """A list of bonds, each from both of its ends."""

    centres: Ints
    partners: Ints
    vectors: Floats  # (bonds, 3) from centre to partner, Å
    lengths: Floats


class Surroundings:
    """A structure's atoms, with their periodic images out to a reach."""

    def __init__(self, structure: Structure, reach: float) -> None:
        from scipy.spatial import KDTree  # slow to import, and a server seldom needs it

        periodicity = Periodicity(structure.cell, structure.periodic, len(structure.positions))
        basis = periodicity.basis(structure.cell)
        fractional = structure.positions @ basis.inverse
        fractional -= np.floor(fractional) * basis.periodic
        margins = reach * np.linalg.norm(basis.inverse, axis=0)
        cells = np.ceil(margins * basis.periodic).astype(int)
        atoms, points = [], []
        for shift in sorted(product(*(range(-n, n + 1) for n in cells)), key=any):
            moved = fractional + shift
            near = (np.abs(moved - 0.5) <= 0.5 + margins) | ~structure.periodic
            atoms.append(np.flatnonzero(near.all(axis=1)))
            points.append(moved[atoms[-1]] @ basis.vectors)
        self.atoms: Ints = np.concatenate(atoms)  # of each point; the atoms themselves come first
        self.points: Floats = np.concatenate(points)
        self.tree = KDTree(self.points, balanced_tree=False)
        self._reach = reach

    def bonds(self, centres: Ints) -> Bonds:
        own = type(self.tree)(self.points[centres])
        found = own.sparse_distance_matrix(self.tree, self._reach, output_type="ndarray")
        first, second = centres[found["i"]], found["j"]
        first, second = first[first != second], second[first != second]
        vectors = self.points[second] - self.points[first]
        return Bonds(first, self.atoms[second], vectors, np.linalg.norm(vectors, axis=1))

    def nearest(self, centres: Ints, count: int) -> Floats:
        """Return (centres, count, 3) bonds by length; NaN where the reach holds too few."""
        _, found = self.tree.query(self.points[centres], count + 1, 0, 2, self._reach)
        bonds = self.points.take(found[:, 1:], axis=0, mode="clip") - self.points[centres, None]
        bonds[found[:, 1:] == len(self.points)] = np.nan
        return np.asarray(bonds)


def find_bonds(structure: Structure, cutoff: float) -> Bonds:
    return Surroundings(structure, cutoff).bonds(np.arange(len(structure.positions)))


def distances_to(structure: Structure, centre: Floats, atoms: Ints) -> Floats:
    """Return how far some atoms are from a point, rounded so that every machine finds the same."""
    count = max(len(structure.positions), 1)
    basis = Periodicity(structure.cell, structure.periodic, count).basis(structure.cell)
    spans = (structure.positions[atoms] - centre) @ basis.inverse
    spans -= np.rint(spans) * basis.periodic
    return np.asarray(np.linalg.norm(spans @ basis.vectors, axis=1).round(6))


def nearest_to(structure: Structure, atom: int, among: Ints, count: int) -> Ints:
    """Return at most so many of some atoms: those that are closest to one."""
    distances = distances_to(structure, structure.positions[atom], among)
    return among[np.argsort(distances, kind="stable")[:count]]
