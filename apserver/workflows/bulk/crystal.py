"""Perfect cells of a structure's bulk, with its elements in their order or disorder."""

from dataclasses import replace

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.geometry.crystals import FCC, Bulk, half_sites
from apserver.runtime.arrays import Floats, Ints

Cells = tuple[int, int, int]

PERIOD = 4  # half cells; B2, L1₀, L1₂, D0₃ and D0₂₂ order all repeat within it
LEAST_SHARE = 0.04  # a rarer element is enriched, so that the fits see enough of it


class Crystal:
    def __init__(self, structure: Structure, bulk: Bulk, elements: tuple[str, ...]) -> None:
        self.lattice, self.constant, self.elements = bulk.lattice, bulk.constant, elements
        self.cells: Cells = (4, 4, 4) if bulk.lattice is FCC else (4, 6, 6)
        self._centres = bulk.atoms
        own = [elements.index(name) if name in elements else -1 for name in structure.elements]
        self._species = np.array(own)[structure.species]
        if len(elements) > 1:
            self._around = Surroundings(structure, 0.6 * bulk.constant * np.linalg.norm(self.cells))

    def sample(self, constant: float, random: np.random.Generator) -> Structure:
        """Return a periodic cell; for an alloy, a copy of a random part of the structure."""
        sites = half_sites(self.lattice, self.cells)
        species = np.zeros(len(sites), np.int32)
        if len(self.elements) > 1:
            species[:] = self._enriched(self._copied(sites, random), random)
        cell, periodic = np.diag(self.cells) * constant, np.ones(3, np.bool_)
        return Structure(self.elements, species, 0.5 * constant * sites, cell, periodic)

    def smallest(self, cell: Structure) -> Structure:
        """Cut a sample of one element down to one cube. An alloy stays whole."""
        if len(self.elements) > 1:
            return cell
        first = slice(len(self.lattice.basis))
        edges = cell.cell / np.array(self.cells)[:, None]
        return replace(
            cell, species=cell.species[first], positions=cell.positions[first], cell=edges
        )

    def _copied(self, sites: Ints, random: np.random.Generator) -> Ints:
        if not len(self._centres):  # the lattice was given, and is not in the structure
            return np.asarray(random.choice(self._species[self._species >= 0], len(sites)))
        centre = int(random.choice(self._centres))
        origin = self._around.points[centre]
        wanted = origin + (sites - np.array(self.cells)) @ self._half_axes(centre)
        distances, points = self._around.tree.query(wanted)
        species = self._species[self._around.atoms[points]]
        found = (distances < 0.25 * self.constant) & (species >= 0)
        sublattices = (sites % PERIOD) @ PERIOD ** np.arange(3)
        for site in np.flatnonzero(~found):  # beyond a surface, or at a defect
            alike = species[found & (sublattices == sublattices[site])]
            species[site] = random.choice(
                alike if len(alike) else self._species[self._species >= 0]
            )
        return np.asarray(species)

    def _half_axes(self, centre: int) -> Floats:
        """Return the crystal's cube edges at an atom, halved, as rows."""
        bonds = self._around.nearest(np.array([centre]), 58)[0]
        bonds = bonds[np.isfinite(bonds[:, 0])]
        edges = bonds[12:18] if self.lattice is FCC else bonds[8:14]
        first = edges[-1] if self.lattice is not FCC else edges[0]
        second = edges[np.argmin(np.abs(edges @ first))]
        left, _, right = np.linalg.svd([first, second, np.cross(first, second) / self.constant])
        axes = 0.5 * self.constant * left @ right
        for count in (18, len(bonds)):  # the farther bonds sharpen what the nearer have found
            steps = np.rint(bonds[:count] @ np.linalg.pinv(axes))
            axes = np.linalg.lstsq(steps, bonds[:count])[0]
        return np.asarray(axes)

    def _enriched(self, species: Ints, random: np.random.Generator) -> Ints:
        for own in range(len(self.elements)):
            lacking = int(LEAST_SHARE * len(species)) - int(np.count_nonzero(species == own))
            hosts = np.flatnonzero(species == np.bincount(species).argmax())
            species[random.choice(hosts, max(lacking, 0), replace=False)] = own
        return species


def strained(structure: Structure, strain: Floats) -> Structure:
    deformation = np.eye(3) + strain
    return replace(
        structure, positions=structure.positions @ deformation, cell=structure.cell @ deformation
    )


def repeated(structure: Structure, times: Cells) -> Structure:
    shifts = np.indices(times).reshape(3, -1).T @ structure.cell
    return replace(
        structure,
        species=np.tile(structure.species, len(shifts)),
        positions=(shifts[:, None] + structure.positions).reshape(-1, 3),
        cell=structure.cell * np.array(times)[:, None],
    )


def cleaved(structure: Structure) -> Structure:
    """Open the cell along z, which gives two surfaces."""
    return replace(structure, cell=structure.cell + np.diag([0.0, 0.0, 30.0]))
