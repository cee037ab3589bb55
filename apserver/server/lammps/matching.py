"""Which atom is which, after commands between two runs have moved, removed or renumbered some.

The rules are those of the plugin's matching.cpp, which has all atoms on one rank.
"""

from itertools import product

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.method.reference import NEW
from apserver.runtime.arrays import Array, Flags, Floats, evenly
from apserver.runtime.directory import Directory, places_by_rank, sent
from apserver.runtime.ranks import Ranks
from apserver.server.lammps.frames import ATOM, Frame, partition_of

NEAR = 0.5  # Å
EXACT = 1e-5  # Å; a structure may have been through a text file
KEPT_BOND = 1.0  # Å by which a bond may differ and still be the same
KEPT_SHARE, MOST_NEW = 0.9, 0.25
SAMPLE, NEIGHBOURS = 64, 8
NOBODY = np.array((0, NEW, 0, (np.nan,) * 3), ATOM)


def match_by_id(ranks: Ranks, before: Array, now: Array) -> Array:
    """Return the earlier atom for each present one, or NOBODY."""
    earlier, is_found = Directory(ranks, before["id"], before).look_up(now["id"])
    earlier[~is_found] = NOBODY
    return earlier


def match(ranks: Ranks, before: Frame, now: Frame) -> Array | None:
    """Go by ID, or by place where atoms have been renumbered. None means another structure."""
    if not ranks.count(len(before.atoms)) or (before.box.periodic != now.box.periodic).any():
        return None
    return _Matcher(ranks, before, now).result()


class _Matcher:
    """A search for the earlier atom that each present one is."""

    def __init__(self, ranks: Ranks, before: Frame, now: Frame) -> None:
        self._ranks, self._now, self._box = ranks, now.atoms, now.box
        self._count = ranks.count(len(now.atoms))
        # change_box may or may not have taken the atoms along.
        old, new, carried = before.box.basis, now.box.basis, before.atoms.copy()
        shift = (now.box.corner @ new.inverse - before.box.corner @ old.inverse) * new.periodic
        carried["position"] = (carried["position"] @ old.inverse + shift) @ new.vectors
        choices = [(each, match_by_id(ranks, each, now.atoms)) for each in (carried, before.atoms)]
        self._strays, choice = min(
            (ranks.count(~(self._moves(by_id) < NEAR)), k) for k, (_, by_id) in enumerate(choices)
        )
        self._before, self._by_id = choices[choice]
        self._has_lost_ids = ranks.count(self._by_id["id"] > 0) < ranks.count(len(carried))

    def result(self) -> Array | None:
        if not self._strays:
            return self._by_id
        by_place = self._match_by_place()
        tries = (
            (by_place, self._by_id)
            if self._may_be_renumbered(by_place)
            else (self._by_id, by_place)
        )
        return next(
            (each for each in tries if self._has_few_new(each) and self._keeps_bonds(each)), None
        )

    def _moves(self, earlier: Array, shift: Floats | float = 0.0) -> Floats:
        return self._box.distances(self._now["position"] - earlier["position"] - shift)

    def _match_by_place(self) -> Array:
        """An atom that is at no earlier place keeps its ID, unless another has that ID's place."""
        ranks, now = self._ranks, self._now
        partition = partition_of(ranks, now["position"], self._box)
        asking = sent(ranks, now, places_by_rank(partition.ranks_of(now["position"])))
        # An earlier atom near a cut goes to both sides.
        corners = 1.01 * NEAR * np.array(list(product((-1, 1), repeat=3)))
        owners = np.array([partition.ranks_of(self._before["position"] + each) for each in corners])
        shares = {
            int(rank): np.flatnonzero((owners == rank).any(axis=0)) for rank in np.unique(owners)
        }
        nearest = self._nearest(sent(ranks, self._before, shares), asking["position"])
        found = Directory(ranks, asking["id"], nearest).look_up(now["id"])[0]

        first = self._claims(found).look_up(found["id"])[0]
        found[first != now["id"]] = NOBODY
        if not self._has_lost_ids:
            is_free = (found["id"] == 0) & ~self._claims(found).look_up(self._by_id["id"])[1]
            found[is_free] = self._by_id[is_free]
        return found

    def _claims(self, earlier: Array) -> Directory:
        is_found = earlier["id"] > 0
        return Directory(self._ranks, earlier["id"][is_found], self._now["id"][is_found])

    def _nearest(self, earlier: Array, places: Floats) -> Array:
        found, box = np.full(len(places), NOBODY), self._box
        if len(earlier) and len(places):
            positions = np.concatenate([earlier["position"], places])
            both = Structure.of(
                np.ones(len(positions), np.int32), positions, box.cell, box.periodic
            )
            bonds = Surroundings(both, NEAR).bonds(np.arange(len(earlier), len(positions)))
            order = np.argsort(-bonds.lengths)  # the nearest is written last
            order = order[bonds.partners[order] < len(earlier)]
            found[bonds.centres[order] - len(earlier)] = earlier[bonds.partners[order]]
        return found

    def _may_be_renumbered(self, by_place: Array) -> bool:
        ranks = self._ranks
        if self._is_rigid_shift():  # by a lattice vector, it looks like a renumbering
            return False
        if (
            self._has_lost_ids
            and ranks.greatest(self._now["id"].max(initial=0, keepdims=True))[0] == self._count
        ):
            return True  # compressed
        return (
            ranks.count((by_place["id"] != self._by_id["id"]) & (self._moves(by_place) < EXACT)) > 0
        )

    def _is_rigid_shift(self) -> bool:
        spans = (self._now["position"] - self._by_id["position"])[:1]
        shift = self._ranks.joined(spans)[0]
        return not self._ranks.count(~(self._moves(self._by_id, shift) < EXACT))

    def _has_few_new(self, earlier: Array) -> bool:
        """New atoms have no pairs and stay precise, so many of them deserve a new reference."""
        return self._ranks.count(earlier["id"] == 0) <= MOST_NEW * self._count

    def _keeps_bonds(self, earlier: Array) -> bool:
        """Say if nearly all short bonds of a sample of atoms are still there."""
        is_found: Flags = earlier["id"] > 0
        old, new = earlier["position"][is_found], self._now["position"][is_found]
        kept: list[bool] = []
        for atom in evenly(np.arange(len(old)), -(-SAMPLE * len(old) // self._count)):
            lengths = self._box.distances(old - old[atom])
            near = np.argpartition(lengths, min(NEIGHBOURS, len(old) - 1))[: NEIGHBOURS + 1]
            kept.extend(
                self._box.distances(new[near] - new[atom] - old[near] + old[atom]) < KEPT_BOND
            )
        return self._ranks.count(sum(kept)) >= KEPT_SHARE * self._ranks.count(len(kept))
