"""A descriptor of your own: each atom's smooth number of neighbours."""

import numpy as np
from ase.neighborlist import neighbor_list

FULL, REACH = 2.8, 3.4  # Å; the weight falls from 1 to 0 between copper's first two shells


class Coordination:
    def __init__(self, reference):
        self.atoms = reference.copy()

    def g(self, positions, cell):
        i, _, _, _, phase = self._bonds(positions, cell)
        return np.bincount(i, 1 - phase + np.sin(2 * np.pi * phase) / (2 * np.pi), len(positions))

    def vjp(self, positions, cell, weights):
        """Return the slopes of Σ weights × g by the positions, and by the cell."""
        i, j, images, bonds, phase = self._bonds(positions, cell)
        by_length = weights[i] * (np.cos(2 * np.pi * phase) - 1) / (REACH - FULL)
        by_bond = (by_length / np.linalg.norm(bonds, axis=1))[:, None] * bonds
        by_positions = np.zeros_like(positions)
        np.add.at(by_positions, j, by_bond)
        np.add.at(by_positions, i, -by_bond)
        return by_positions, images.T @ by_bond  # a bond is r_j - r_i + image @ cell

    def _bonds(self, positions, cell):
        self.atoms.positions, self.atoms.cell = positions, cell
        i, j, images, bonds, lengths = neighbor_list("ijSDd", self.atoms, REACH)
        return i, j, images, bonds, np.clip((lengths - FULL) / (REACH - FULL), 0, 1)
