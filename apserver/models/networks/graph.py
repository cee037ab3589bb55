"""The atoms and bonds that some centres' energies depend on.

A node is an atom, and never a periodic image of one. So a thin or small cell costs only as many
nodes as it has atoms, however often it repeats within the reach.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import Placement
from apserver.models.bond_lists import list_bonds
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.simd.values import LANES

BATCH_BONDS, DENSITY = 250_000, 0.1  # that are listed in one call, at so many atoms in an Å³


class Graph(NamedTuple):
    """The centres are the first nodes. Edges are in the order of their starts."""

    numbers: Ints  # (nodes,) atomic numbers
    positions: Floats  # (nodes, 3) Å
    cell: Floats  # (3, 3) Å; the row of an open direction is 0
    starts: Ints  # (edges,) nodes
    ends: Ints
    vectors: Floats  # (edges, 3) from the start to an image of the end, Å
    within: tuple[int, ...]  # how many nodes lie within 0, 1, ... hops of a centre

    def by_node(self, by_edge: Floats) -> Floats:
        """Turn a gradient by the edges' vectors into one by the nodes' positions."""
        gradient = np.zeros(self.positions.shape)
        np.add.at(gradient, self.ends, by_edge)
        np.subtract.at(gradient, self.starts, by_edge)
        return gradient


class Finder:
    """A builder of graphs on one placement. It gives up on those with too many edges."""

    def __init__(self, placed: Placement, numbers: Ints, cutoff: float) -> None:
        """`numbers` (species,) are the atomic numbers."""
        self._placed, self._numbers, self._cutoff = placed, numbers, cutoff

    def by_hops(self, centres: Ints, hops: int, most_edges: float) -> tuple[Ints, Graph] | None:
        """Return the slots and graph of the atoms within some hops. The last start no edges."""
        slots, front, within, parts = centres, centres, [len(centres)], []
        for _ in range(hops):
            if (bonds := self._bonds(front, most_edges)) is None:
                return None
            parts.append(bonds)
            most_edges -= len(bonds[0])
            front = np.setdiff1d(bonds[1], slots)
            slots = np.concatenate([slots, front])
            within.append(len(slots))
        starts, ends, vectors = map(np.concatenate, zip(*parts, strict=True))
        return slots, self._graph(slots, starts, ends, vectors, within)

    def by_reach(self, centres: Ints, reach: float, most_edges: float) -> tuple[Ints, Graph] | None:
        """Return the slots and graph of the atoms within a distance, with all bonds among them."""
        return self.among(centres, self.within(centres, reach), most_edges)

    def within(self, slots: Ints, radius: float) -> Flags:
        """Mark the slots of these atoms, and of those within a radius of one."""
        is_near = np.zeros(len(self._placed.species), bool)
        is_near[slots] = True
        for batch in _batches(slots, radius):
            is_near[list_bonds(self._placed, batch, radius, len(self._numbers))[1]] = True
        return is_near

    def among(self, centres: Ints, is_near: Flags, most_edges: float) -> tuple[Ints, Graph] | None:
        """Return the slots and graph of the marked atoms, which include the centres."""
        is_near = is_near.copy()
        is_near[centres] = False
        slots = np.concatenate([centres, np.flatnonzero(is_near).astype(np.int32)])
        is_near[centres] = True
        if (bonds := self._bonds(slots, most_edges)) is None:
            return None
        starts, ends, vectors = bonds
        kept, within = is_near[ends], [len(centres), len(slots)]
        return slots, self._graph(slots, starts[kept], ends[kept], vectors[kept], within)

    def _bonds(self, slots: Ints, most: float) -> tuple[Ints, Ints, Floats] | None:
        parts: list[tuple[Ints, Ints, Floats]] = [(slots[:0], slots[:0], np.empty((0, 3)))]
        for batch in _batches(slots, self._cutoff):
            owners, ends, vectors = list_bonds(
                self._placed, batch, self._cutoff, len(self._numbers)
            )
            parts.append((batch[owners], ends, vectors))
            if (most := most - len(ends)) < 0:
                return None
        starts, ends, vectors = map(np.concatenate, zip(*parts, strict=True))
        return starts, ends, vectors

    def _graph(
        self, slots: Ints, starts: Ints, ends: Ints, vectors: Floats, within: list[int]
    ) -> Graph:
        placed = self._placed
        nodes = np.empty(len(placed.species), np.int64)
        nodes[slots] = np.arange(len(slots))
        atoms = self._numbers[placed.species[slots]], positions_of(placed, slots)
        cell = placed.vectors * placed.periodic[:, None]
        return Graph(*atoms, cell, nodes[starts], nodes[ends], vectors, tuple(within))


def positions_of(placed: Placement, slots: Ints) -> Floats:
    return placed.positions[slots // LANES, :, slots % LANES]


def _batches(slots: Ints, radius: float) -> list[Ints]:
    size = max(LANES, int(BATCH_BONDS / (DENSITY * 4 / 3 * np.pi * radius**3)))
    return [slots[first : first + size] for first in range(0, len(slots), size)]
