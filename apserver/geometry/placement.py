"""One request's atoms, wrapped and laid out in the slots of a tree."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.geometry.cell import Basis
from apserver.geometry.crowding import check_crowding
from apserver.geometry.tree import CHILD, END, FIRST, Tree, build_tree
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner, kernel
from apserver.runtime.simd.lanes import (
    Vec3,
    dot,
    greatest,
    if_below,
    lanes_below,
    least,
    load,
    load3,
    nearest_integer,
    splat,
    store,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

FAR = 1e30  # Å; where empty lanes sit, out of every cutoff
LARGEST_COORDINATE = 1e8  # Å; beyond it, rounding reaches 1e-8 Å
OVERLAP = 0.1  # Å; only a duplicate or a cascade brings two atoms closer
GROUP = 3 * LANES  # floats in one group's positions

# The atoms are sorted again when the three sides of the groups' boxes have grown by this much.
MEAN_GROWTH = 1.5  # Å
WORST_GROWTH = 8.0  # Å
# Or when they have shrunk by this share, since crowding is checked only on sorting.
SHRINKAGE = 0.4


class Placement(NamedTuple):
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
    overlap: Floats = np.array([OVERLAP])  # (1,) Å; a closer pair makes a model's virial NaN


_NONE, _BASIS = np.empty(0, np.int32), (np.eye(3), np.eye(3), np.zeros(3))
NO_ATOMS = Placement(
    np.empty((0, 3, LANES)), _NONE, _NONE, _NONE.reshape(0, 3), _NONE, np.empty((0, 6)), *_BASIS
)


class _Sorting(NamedTuple):
    """A tree, with what tells when it has grown too loose."""

    tree: Tree
    anchors: Floats  # (groups, 3) fractional position of each group's first atom
    sizes: Floats  # (groups,) the sum of the sides of each box, Å
    growth_range: tuple[float, float]  # of the sum of the sizes, within which the tree is kept


@dataclass
class _Order:
    """What placers of the same atoms share, whatever their species."""

    sorting: _Sorting | None = None
    sorts: int = 0


class Placer:
    """A maker of placements, which keeps its tree for as long as that stays compact."""

    def __init__(
        self, species: Ints, team: Team, reach: float = 0.0, labels: Ints | None = None
    ) -> None:
        """`labels` (atoms,) name the atoms in errors, where they are part of a larger system."""
        self.reach = reach  # Å; the widest search that the placements will serve
        self._species, self._labels = species, labels
        self._team = team
        self._order = _Order()
        self._by_slot: tuple[Tree | None, Ints] = None, species

    @property
    def sorts(self) -> int:
        return self._order.sorts

    def with_species(self, species: Ints) -> "Placer":
        """Return a placer for the same atoms. Whichever sorts them does so for both."""
        other = Placer(species, self._team, self.reach, self._labels)
        other._order = self._order
        return other

    def place(self, positions: Floats, basis: Basis) -> Placement:
        if (kept := self._order.sorting) is not None:
            placed, sizes = self._fill(kept.tree, kept.anchors, positions, basis)
            growth = sizes - kept.sizes
            least, most = kept.growth_range
            if growth.max() < WORST_GROWTH and least <= growth.sum() < most:
                return placed
        check_positions(positions, self._labels)  # `_fill` gives a NaN size for what this rejects
        self._order.sorting = None  # the tree of a refused request must not pass its repeat
        tree, anchors = self._sort(positions, basis)
        placed, sizes = self._fill(tree, anchors, positions, basis)
        check_crowding(tree, anchors, sizes, basis, self.reach, self._labels)
        growth_range = -SHRINKAGE * float(sizes.sum()), MEAN_GROWTH * len(sizes)
        self._order.sorting = _Sorting(tree, anchors, sizes, growth_range)
        return placed

    def _sort(self, positions: Floats, basis: Basis) -> tuple[Tree, Floats]:
        fractional = positions @ basis.inverse
        fractional -= np.floor(fractional) * basis.periodic
        tree = build_tree(fractional @ basis.vectors, self._team)
        self._order.sorts += 1
        return tree, fractional[tree.atoms[::LANES]]

    def _fill(
        self, tree: Tree, anchors: Floats, positions: Floats, basis: Basis
    ) -> tuple[Placement, Floats]:
        if self._by_slot[0] is not tree:
            self._by_slot = tree, self._species[tree.atoms]
        groups = len(tree.leaves)
        placed = Placement(
            np.empty((groups, 3, LANES)),
            self._by_slot[1],
            tree.atoms,
            tree.nodes,
            tree.blocks,
            np.empty((len(tree.nodes), 6)),
            *basis,
        )
        sizes = np.empty(groups)
        tasks = light_tasks(placed)
        self._team.run(_fill_groups, tasks, placed, positions, anchors, tree, sizes)
        fit_parents(tree.nodes, tree.above_blocks, placed.boxes)
        return placed, sizes


def light_tasks(placed: Placement) -> int:
    """Return how many threads are worth waking for a phase of some nanoseconds an atom."""
    return 1 + len(placed.atoms) // 4096


def in_atom_order(placed: Placement, per_slot: Floats) -> Floats:
    filled = placed.atoms >= 0
    values = np.empty((np.count_nonzero(filled), *per_slot.shape[1:]))
    values[placed.atoms[filled]] = per_slot[filled]
    return values


def check_positions(positions: Floats, labels: Ints | None = None) -> None:
    if not (usable := (np.abs(positions) <= LARGEST_COORDINATE).all(axis=1)).all():
        atom = int(np.argmin(usable))
        name = atom if labels is None else labels[atom]
        raise InputError(
            f"atom {name} is at {positions[atom].tolist()} Å, but positions must be finite and "
            f"within {LARGEST_COORDINATE:.0e} Å. If a run has blown up, restart it from an "
            "earlier state with a shorter time step."
        )


@inner
def groups_of(placed: Placement, block: int) -> tuple[int, int]:
    """Return the first group of a block and the one after its last."""
    node = placed.blocks[block]
    return as_int(placed.nodes[node, FIRST]), as_int(placed.nodes[node, END])


@inner
def any_nonzero(values: Floats, first: int, end: int) -> bool:
    """Say if any of (slots,) or (components, slots) is not 0, from one group up to another."""
    found = 0
    for row in range(0, values.size, values.shape[-1]):
        for group in range(first, end):
            own = load(values, row + group * LANES)
            found |= lanes_below(0.0, own) | lanes_below(own, 0.0)
    return found != 0


@traced
def times_matrix(row: Vec3, matrix: Floats) -> Vec3:
    """Return row @ matrix, for a (3, 3) matrix."""
    x, y, z = (dot(row, [matrix[3 * k + column] for k in range(3)]) for column in range(3))
    return x, y, z


@team_kernel
def _fill_groups(
    tickets: Ints,
    placed: Placement,
    positions: Floats,
    anchors: Floats,
    tree: Tree,
    sizes: Floats,
) -> None:
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for group in range(first, end):
            usable = _copy_group(placed, positions, group)
            _wrap_group(placed, anchors, group)
            size = _fit_leaf(placed, group, tree.leaves[group])
            sizes[group] = size if usable else np.nan
        _fit(placed.nodes, tree.within_blocks[first - block : end - block - 1], placed.boxes)


@inner
def _copy_group(placed: Placement, positions: Floats, group: int) -> bool:
    """Copy a group's atoms to its lanes; empty lanes repeat the first. Say if all are in range."""
    usable = True
    for lane in range(LANES):
        atom = placed.atoms[group * LANES + lane]
        if atom < 0:
            atom = placed.atoms[group * LANES]
        for axis in range(3):
            placed.positions[group, axis, lane] = positions[atom, axis]
            usable &= abs(positions[atom, axis]) <= LARGEST_COORDINATE
    return usable


@inner
def _wrap_group(placed: Placement, anchors: Floats, group: int) -> None:
    """Take each atom's image nearest to where the group was sorted, however the client wraps."""
    position = load3(placed.positions, group * GROUP)
    a, b, c = times_matrix(position, placed.inverse)
    cells = (
        nearest_integer(a - anchors[group, 0]) * placed.periodic[0],
        nearest_integer(b - anchors[group, 1]) * placed.periodic[1],
        nearest_integer(c - anchors[group, 2]) * placed.periodic[2],
    )
    shift = times_matrix(cells, placed.vectors)
    for axis in range(3):
        store(placed.positions, group * GROUP + axis * LANES, position[axis] - shift[axis])


@inner
def _fit_leaf(placed: Placement, group: int, node: int) -> float:
    """Set a group's box, send its empty lanes far away, and return the sum of the box's sides."""
    atoms = load(placed.atoms, group * LANES)
    size = 0.0
    for axis in range(3):
        values = load(placed.positions, group * GROUP + axis * LANES)
        placed.boxes[node, axis], placed.boxes[node, axis + 3] = least(values), greatest(values)
        size += placed.boxes[node, axis + 3] - placed.boxes[node, axis]
        store(
            placed.positions, group * GROUP + axis * LANES, if_below(atoms, 0.0, splat(FAR), values)
        )
    return size


@kernel
def fit_parents(nodes: Ints, parents: Ints, boxes: Floats) -> None:
    """Set the boxes of some nodes, each of which comes after its children."""
    _fit(nodes, parents, boxes)


@inner
def _fit(nodes: Ints, parents: Ints, boxes: Floats) -> None:
    for node in parents:
        child = nodes[node, CHILD]
        for axis in range(3):
            boxes[node, axis] = min(boxes[child, axis], boxes[child + 1, axis])
            boxes[node, axis + 3] = max(boxes[child, axis + 3], boxes[child + 1, axis + 3])
