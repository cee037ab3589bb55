"""One request's atoms, wrapped and laid out in the slots of a tree."""

from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.errors import InputError
from apserver.geometry.cell import Basis
from apserver.geometry.crowding import check_crowding
from apserver.geometry.tree import CHILD, END, FIRST, Tree, build_tree
from apserver.jit import as_int, inner, kernel
from apserver.simd.lanes import (
    Vec3,
    dot,
    greatest,
    if_below,
    least,
    load,
    load3,
    nearest_integer,
    splat,
    store,
)
from apserver.simd.tickets import claimed
from apserver.simd.tracing import traced
from apserver.simd.values import LANES
from apserver.team import Team

FAR = 1e30  # Å; where empty lanes sit, out of every cutoff
LARGEST_COORDINATE = 1e8  # Å; beyond it, rounding reaches 1e-8 Å
GROUP = 3 * LANES  # floats in one group's positions

# The atoms are sorted again when the three sides of the groups' boxes have grown by this much.
MEAN_GROWTH = 1.5  # Å
WORST_GROWTH = 8.0  # Å
# Or when they have shrunk by this share, since crowding is checked only on sorting.
SHRINKAGE = 0.4


class Frame(NamedTuple):
    """All that a kernel knows of the geometry."""

    positions: Floats  # (groups, 3, 8) Å
    species: Ints  # (slots,) index into the structure's elements
    atoms: Ints  # (slots,) as in Tree
    nodes: Ints  # as in Tree
    blocks: Ints  # as in Tree
    boxes: Floats  # (nodes, 6) least x, y, z, then greatest, Å
    vectors: Floats  # as in Basis
    inverse: Floats
    periodic: Floats


class Placer:
    """Turns positions into frames, and keeps the tree for as long as it stays compact."""

    def __init__(self, species: Ints, team: Team, reach: float = 0.0) -> None:
        self._reach = reach  # Å; the widest search that the frames will serve
        self._species = species
        self._team = team
        self._tree: Tree | None = None
        self._sorted_sizes: Floats = np.empty(0)  # of the groups, when they were sorted
        self._growth_range = (0.0, 0.0)  # of their sum, within which the tree is kept
        self.sorts = 0

    def place(self, positions: Floats, basis: Basis) -> Frame:
        if self._tree is not None:
            frame, sizes = self._fill(self._tree, positions, basis)
            growth = sizes - self._sorted_sizes
            least, most = self._growth_range
            if growth.max() < WORST_GROWTH and least <= growth.sum() < most:
                return frame
        check_positions(positions)  # `_fill` gives a NaN size for what this rejects
        self._tree = None  # the tree of a refused request must not pass its repeat
        tree = self._sort(positions, basis)
        frame, sizes = self._fill(tree, positions, basis)
        check_crowding(tree, self._anchors, sizes, basis, self._reach)
        self._tree, self._sorted_sizes = tree, sizes
        self._growth_range = -SHRINKAGE * float(sizes.sum()), MEAN_GROWTH * len(sizes)
        return frame

    def _sort(self, positions: Floats, basis: Basis) -> Tree:
        fractional = positions @ basis.inverse
        fractional -= np.floor(fractional) * basis.periodic
        tree = build_tree(fractional @ basis.vectors, self._team)
        self._anchors = fractional[tree.atoms[::LANES]]
        self._slot_species = self._species[tree.atoms]
        self.sorts += 1
        return tree

    def _fill(self, tree: Tree, positions: Floats, basis: Basis) -> tuple[Frame, Floats]:
        groups = len(tree.leaves)
        frame = Frame(
            np.empty((groups, 3, LANES)),
            self._slot_species,
            tree.atoms,
            tree.nodes,
            tree.blocks,
            np.empty((len(tree.nodes), 6)),
            *basis,
        )
        sizes = np.empty(groups)
        tasks = light_tasks(frame)
        self._team.run(_fill_groups, tasks, frame, positions, self._anchors, tree.leaves, sizes)
        _fit_parents(tree.nodes, frame.boxes)
        return frame, sizes


def light_tasks(frame: Frame) -> int:
    """Return how many threads are worth waking for a phase of some nanoseconds an atom."""
    return 1 + len(frame.atoms) // 4096


def in_atom_order(frame: Frame, per_slot: Floats) -> Floats:
    filled = frame.atoms >= 0
    values = np.empty(np.count_nonzero(filled))
    values[frame.atoms[filled]] = per_slot[filled]
    return values


def check_positions(positions: Floats) -> None:
    if not (usable := (np.abs(positions) <= LARGEST_COORDINATE).all(axis=1)).all():
        atom = int(np.argmin(usable))
        raise InputError(
            f"atom {atom} is at {positions[atom].tolist()} Å, but positions must be finite and "
            f"within {LARGEST_COORDINATE:.0e} Å. If a run has blown up, restart it from an "
            "earlier state with a shorter time step."
        )


@inner
def groups_of(frame: Frame, block: int) -> tuple[int, int]:
    """Return the first group of a block and the one after its last."""
    node = frame.blocks[block]
    return as_int(frame.nodes[node, FIRST]), as_int(frame.nodes[node, END])


@traced
def times_matrix(row: Vec3, matrix: Floats) -> Vec3:
    """Return row @ matrix, for a (3, 3) matrix."""
    x, y, z = (dot(row, [matrix[3 * k + column] for k in range(3)]) for column in range(3))
    return x, y, z


@kernel
def _fill_groups(
    tickets: Ints, frame: Frame, positions: Floats, anchors: Floats, leaves: Ints, sizes: Floats
) -> None:
    for block in claimed(tickets, len(frame.blocks)):
        first, end = groups_of(frame, block)
        for group in range(first, end):
            usable = _copy_group(frame, positions, group)
            _wrap_group(frame, anchors, group)
            size = _fit_leaf(frame, group, leaves[group])
            sizes[group] = size if usable else np.nan


@inner
def _copy_group(frame: Frame, positions: Floats, group: int) -> bool:
    """Copy a group's atoms to its lanes; empty lanes repeat the first. Say if all are in range."""
    usable = True
    for lane in range(LANES):
        atom = frame.atoms[group * LANES + lane]
        if atom < 0:
            atom = frame.atoms[group * LANES]
        for axis in range(3):
            frame.positions[group, axis, lane] = positions[atom, axis]
            usable &= abs(positions[atom, axis]) <= LARGEST_COORDINATE
    return usable


@inner
def _wrap_group(frame: Frame, anchors: Floats, group: int) -> None:
    """Take each atom's image nearest to where the group was sorted, however the client wraps."""
    position = load3(frame.positions, group * GROUP)
    a, b, c = times_matrix(position, frame.inverse)
    cells = (
        nearest_integer(a - anchors[group, 0]) * frame.periodic[0],
        nearest_integer(b - anchors[group, 1]) * frame.periodic[1],
        nearest_integer(c - anchors[group, 2]) * frame.periodic[2],
    )
    shift = times_matrix(cells, frame.vectors)
    for axis in range(3):
        store(frame.positions, group * GROUP + axis * LANES, position[axis] - shift[axis])


@inner
def _fit_leaf(frame: Frame, group: int, node: int) -> float:
    """Set a group's box, send its empty lanes far away, and return the sum of the box's sides."""
    atoms = load(frame.atoms, group * LANES)
    size = 0.0
    for axis in range(3):
        values = load(frame.positions, group * GROUP + axis * LANES)
        frame.boxes[node, axis], frame.boxes[node, axis + 3] = least(values), greatest(values)
        size += frame.boxes[node, axis + 3] - frame.boxes[node, axis]
        store(
            frame.positions, group * GROUP + axis * LANES, if_below(atoms, 0.0, splat(FAR), values)
        )
    return size


@kernel
def _fit_parents(nodes: Ints, boxes: Floats) -> None:
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, CHILD]
        if child >= 0:
            for axis in range(3):
                boxes[node, axis] = min(boxes[child, axis], boxes[child + 1, axis])
                boxes[node, axis + 3] = max(boxes[child, axis + 3], boxes[child + 1, axis + 3])
