"""Follow ASE's atoms, which have no IDs, through removals, additions and changes of element."""

import warnings
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from apserver_clients.errors import AccuracyWarning
from apserver_clients.wire import Array

NEW = -1
NEAR = 0.5  # Å within which an atom is at an earlier one's place
STEP = 1.0  # Å that an atom or a lattice vector may move between two calls without a closer look
SAMPLE, NEIGHBOURS, SAME_BOND = 64, 4, 0.25  # the last is a relative change in length
MOST, NEARLY_ALL = 0.5, 0.9


class Origins:
    """Where the atoms of the latest call are in the reference, and where its atoms were last."""

    def __init__(self, numbers: Array, pbc: Array, geometry: tuple[Any, Any] | None) -> None:
        """Without the reference's positions and cell, the first call must have its atoms."""
        self._reference_numbers, self._pbc = numbers, np.asarray(pbc, bool)
        self._numbers, self._origins = numbers, np.arange(len(numbers))
        self._basis = np.eye(3)
        self._places: Array | None = None  # fractional, also of the atoms that have gone
        if geometry is not None:
            self._basis = self._basis_of(geometry[1])
            self._places = np.asarray(geometry[0]) @ np.linalg.inv(self._basis)

    def follow(self, numbers: Array, positions: Array, cell: Array) -> "Origins | None":
        """Return the state for these atoms, or None if they are of another structure."""
        after = object.__new__(Origins)
        after.__dict__ = self.__dict__ | {"_numbers": numbers.copy()}
        is_same = np.array_equal(numbers, self._numbers)
        if not (np.isfinite(positions).all() and np.isfinite(cell).all()):
            return self if is_same else None  # the server will say what is wrong
        after._basis = basis = self._basis_of(cell)
        now = positions @ np.linalg.inv(basis)
        if self._places is None:
            after._places = now
            return after if is_same else None
        if is_same:
            after._origins = self._check_order(now, basis)
        elif (origins := self._match(now, basis)) is not None:
            after._origins = origins
        else:
            return None
        if after._is_in_order():
            after._places = now
        else:
            after._places, known = self._places.copy(), after._origins != NEW
            after._places[after._origins[known]] = now[known]
        return after

    def changes(self) -> dict[str, Array]:
        """Return the keyword arguments with which to ask for the forces."""
        if self._is_in_order() and np.array_equal(self._numbers, self._reference_numbers):
            return {}
        return {"numbers": self._numbers, "origins": self._origins}

    def _is_in_order(self) -> bool:
        return np.array_equal(self._origins, np.arange(len(self._reference_numbers)))

    def _basis_of(self, cell: Any) -> Array:
        """Open directions get unit normals, so that their extent plays no part."""
        vectors = np.where(self._pbc[:, None], cell, 0.0)
        _, sizes, directions = np.linalg.svd(vectors)
        count = int(self._pbc.sum())
        if count and sizes[count - 1] <= 1e-12 * sizes[0]:
            return np.eye(3)  # the server will refuse the cell
        normals = directions[count:]
        largest = np.take_along_axis(normals, np.abs(normals).argmax(axis=1)[:, None], axis=1)
        vectors[~self._pbc] = normals * np.sign(largest)
        return vectors

    def _lengths(self, spans: Array, basis: Array) -> Array:
        spans = (spans - np.rint(spans) * self._pbc) @ basis
        return np.asarray(np.sqrt(np.einsum("...k,...k", spans, spans)))

    def _by_index(self, now: Array) -> tuple[Array, Array]:
        """Return the earlier and the present places, if each atom has kept its index."""
        assert self._places is not None
        if self._is_in_order():
            return self._places, now
        known = self._origins != NEW
        return self._places[self._origins[known]], now[known]

    def _match(self, now: Array, basis: Array) -> Array | None:
        is_as_long = len(now) == len(self._origins)
        if is_as_long:
            before, after = self._by_index(now)
            if (self._lengths(after - before, basis) < STEP).all():
                return self._origins
        by_place = self._by_place(now, basis)
        # Another supercell of the same crystal has many of the same places, but other pairs.
        is_same_cell = (np.linalg.norm(basis - self._basis, axis=1) < STEP).all()
        share = is_same_cell * np.count_nonzero(by_place != NEW) / max(len(now), len(self._origins))
        if is_as_long and share < NEARLY_ALL and self._kept_bonds(now, basis) >= NEARLY_ALL:
            return self._origins
        return by_place if share >= MOST * np.mean(self._origins != NEW) and share else None

    def _by_place(self, now: Array, basis: Array) -> Array:
        assert self._places is not None
        tree, scale = self._tree(self._places, basis)
        nearest = tree.query(self._wrapped(now) * scale)[1]
        distances = self._lengths(now - self._places[nearest], basis)
        order = np.argsort(distances, kind="stable")
        first = order[np.unique(nearest[order], return_index=True)[1]]  # the closer of two wins
        first = first[distances[first] < NEAR]
        origins = np.full(len(now), NEW)
        origins[first] = nearest[first]
        return origins

    def _wrapped(self, fractions: Array) -> Array:
        return np.where(self._pbc, fractions % 1.0 % 1.0, fractions)  # -1e-20 % 1 is 1

    def _tree(self, fractions: Array, basis: Array) -> tuple[Any, Array]:
        """It takes the cell for rectangular, which is near enough to find an atom's own place."""
        scale = np.linalg.norm(basis, axis=1)
        size = np.where(self._pbc, np.nextafter(scale, np.inf), 0.0)
        return cKDTree(self._wrapped(fractions) * scale, boxsize=size), scale

    def _kept_bonds(self, now: Array, basis: Array) -> float:
        """Return the share of a sample of short bonds that the atoms of the same index have."""
        before, after = self._by_index(now)
        if len(before) <= 2 * NEIGHBOURS:
            return 1.0
        tree, _ = self._tree(before, self._basis)
        sample = np.linspace(0, len(before) - 1, min(SAMPLE, len(before))).astype(int)
        others = tree.query(tree.data[sample], NEIGHBOURS + 1)[1][:, 1:]
        old = self._lengths(before[others] - before[sample, None], self._basis)
        new = self._lengths(after[others] - after[sample, None], basis)
        return float(np.mean(np.abs(new - old) <= SAME_BOND * old + NEAR))

    def _check_order(self, now: Array, basis: Array) -> Array:
        """Return the origins of atoms that have the elements of the last call."""
        before, after = self._by_index(now)
        moves = after - before
        if (self._lengths(moves, basis) < STEP).all():
            return self._origins
        if (self._lengths(moves - moves[0], basis) < STEP).all():
            return self._origins
        by_place = self._by_place(now, basis)
        is_permuted = np.count_nonzero(by_place != NEW) >= len(before)
        # In the reference's order, the energy must not depend on the calls before: a slip by a
        # lattice vector is a permutation too.
        if is_permuted and not self._is_in_order():
            return by_place
        if is_permuted or self._kept_bonds(now, basis) < MOST:
            warnings.warn(
                "these atoms look like those of the last call in another order, or like another "
                "structure. csp pairs and fixed atoms go by index, so keep the order, or make a "
                "calculator with this structure as its reference.",
                AccuracyWarning,
                stacklevel=2,
            )
        return self._origins
