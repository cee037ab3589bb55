"""Choose each atom's centrosymmetry pairs from the reference structure.

The rule is part of the energy, so users' restarts depend on it: see docs/paper/descriptors.md.
"""

import hashlib
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import Patch, gather_patch, node_box, point_at, site_of, slot_of
from apserver.geometry.nearby import neighbours_of
from apserver.geometry.placement import Placement, groups_of
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

SEARCH_RADII = (3.9, 5.0, 7.0, 10.0)  # Å; the last is part of the rule, the others save time
TIE = 2.0**-23  # Å; above the rounding of eight decimals, and no round decimal itself
BOND_SCALE = 1024.0  # steps in one cell vector


class Pairs(NamedTuple):
    """The pairs of each atom, one in each lane. Spare lanes pair it with itself, which adds 0."""

    partners: Ints  # (atoms, vectors, 2, 8)
    bonds: Ints  # (atoms, vectors, 2, 3, 8) reference bonds, fractional × BOND_SCALE
    unpaired: Flags  # (atoms,) too few neighbours


def fingerprint(parts: Iterable[Ints]) -> str:
    """Hash the partners of all atoms, which may come in runs."""
    digest = hashlib.sha256()
    for partners in parts:
        digest.update(np.ascontiguousarray(partners, "<i4").ravel().data)
    return digest.hexdigest()[:16]


def choose_pairs(
    placed: Placement, atom_count: int, neighbours: int, reduction: Floats, team: Team
) -> Pairs:
    vectors = -(-neighbours // (2 * LANES))
    pairs = Pairs(
        np.empty((atom_count, vectors, 2, LANES), np.int32),
        np.zeros((atom_count, vectors, 2, 3, LANES), np.int16),
        np.ones(atom_count, np.bool_),
    )
    to_user_cell = placed.inverse @ reduction
    team.run(_choose, len(placed.blocks), placed, neighbours, to_user_cell, pairs)
    pairs.partners[pairs.unpaired] = np.flatnonzero(pairs.unpaired)[:, None, None, None]
    return pairs


@team_kernel
def _choose(
    tickets: Ints, placed: Placement, wanted: int, to_user_cell: Floats, pairs: Pairs
) -> None:
    for block in claimed(tickets, len(placed.blocks)):
        for radius in SEARCH_RADII:
            if _choose_within(placed, block, radius, wanted, to_user_cell, pairs):
                break


@helper
def _choose_within(
    placed: Placement, block: int, radius: float, wanted: int, to_user_cell: Floats, pairs: Pairs
) -> bool:
    """Pair the block's atoms that have enough neighbours within a radius. Say if all have."""
    patch = gather_patch(placed, node_box(placed, placed.blocks[block]), radius, as_int(0))
    room = (patch.size + 1) * LANES
    entries, sites = np.empty(room, np.int32), np.empty(room, np.int32)
    found, nearest = np.empty((room, 4)), np.empty((wanted, 4))
    lengths = np.empty(max(room, wanted * wanted))
    complete = True
    first, end = groups_of(placed, block)
    for slot in range(first * LANES, end * LANES):
        atom = placed.atoms[slot]
        if atom >= 0 and pairs.unpaired[atom]:
            site = site_of(patch, slot)
            count = neighbours_of(patch, site, radius, entries, sites)
            _describe(placed, patch, site, sites, count, found, lengths)
            last = (
                _take_nearest(found, lengths, count, to_user_cell, nearest)
                if count >= wanted
                else np.inf
            )
            if last < radius - 2 * TIE:  # else a tied neighbour may lie just outside
                _take_pairs(placed, nearest, lengths, atom, pairs)
                pairs.unpaired[atom] = False
            else:
                complete = False
    return complete


@inner
def _describe(
    placed: Placement,
    patch: Patch,
    site: int,
    sites: Ints,
    count: int,
    found: Floats,
    lengths: Floats,
) -> None:
    """Write each neighbour as a row of `found`: its bond in Å, then its atom."""
    centre = point_at(patch.positions, site)
    for k in range(count):
        x, y, z = point_at(patch.positions, sites[k])
        x, y, z = x - centre[0], y - centre[1], z - centre[2]
        found[k, 0], found[k, 1], found[k, 2] = x, y, z
        found[k, 3] = placed.atoms[slot_of(patch, sites[k])]
        lengths[k] = math.sqrt(x * x + y * y + z * z)


@inner
def _comes_first(rows: Floats, j: int, others: Floats, k: int, to_user_cell: Floats) -> bool:
    """Order neighbours by atom, and the images of one atom along the user's a, b and c."""
    if rows[j, 3] != others[k, 3]:
        return bool(rows[j, 3] < others[k, 3])
    for direction in range(3):
        cells = 0.0
        for axis in range(3):
            cells += (rows[j, axis] - others[k, axis]) * to_user_cell[axis, direction]
        if abs(cells) > 0.5:
            return cells < 0
    return False


@inner
def _shortest(lengths: Floats, count: int) -> float:
    shortest = np.inf
    for k in range(count):
        shortest = lengths[k] if lengths[k] < shortest else shortest
    return shortest


@inner
def _take_nearest(
    found: Floats, lengths: Floats, count: int, to_user_cell: Floats, nearest: Floats
) -> float:
    """Fill `nearest`, in the order of `_comes_first`, and return the last distance taken."""
    shortest = 0.0
    for taken in range(len(nearest)):
        shortest, best = _shortest(lengths, count), as_int(-1)
        for k in range(count):
            if lengths[k] <= shortest + TIE and (
                best < 0 or _comes_first(found, k, found, best, to_user_cell)
            ):
                best = k
        lengths[best] = np.inf
        place = taken
        while place > 0 and _comes_first(found, best, nearest, place - 1, to_user_cell):
            for column in range(4):
                nearest[place, column] = nearest[place - 1, column]
            place -= 1
        for column in range(4):
            nearest[place, column] = found[best, column]
    return shortest


@inner
def _take_pairs(
    placed: Placement, nearest: Floats, lengths: Floats, atom: int, pairs: Pairs
) -> None:
    """Keep the N/2 pairs with the least |r_ij + r_ik|. Of tied pairs, the earlier wins."""
    wanted, count = len(nearest), as_int(0)
    for j in range(wanted):
        for k in range(j + 1, wanted):
            square = 0.0
            for axis in range(3):
                square += (nearest[j, axis] + nearest[k, axis]) ** 2
            lengths[count] = math.sqrt(square)
            count += 1
    for _ in range(wanted // 2):
        limit, best = _shortest(lengths, count) + TIE, 0
        while lengths[best] > limit:
            best += 1
        lengths[best] = np.inf
    for vector in range(pairs.partners.shape[1]):
        for lane in range(LANES):
            pairs.partners[atom, vector, 0, lane] = pairs.partners[atom, vector, 1, lane] = atom
    count = kept = 0
    for j in range(wanted):
        for k in range(j + 1, wanted):
            if lengths[count] == np.inf:
                for side, row in enumerate((j, k)):
                    _keep(placed, nearest, row, pairs, (atom, kept // LANES, side, kept % LANES))
                kept += 1
            count += 1


@inner
def _keep(
    placed: Placement, nearest: Floats, k: int, pairs: Pairs, place: tuple[int, int, int, int]
) -> None:
    atom, vector, side, lane = place
    pairs.partners[atom, vector, side, lane] = nearest[k, 3]
    for direction in range(3):
        fractional = 0.0
        for axis in range(3):
            fractional += nearest[k, axis] * placed.inverse[axis, direction]
        pairs.bonds[atom, vector, side, direction, lane] = np.rint(fractional * BOND_SCALE)
