"""Find the neighbours of a job's centres and arrange them in rows of bonds.

Row k holds the k-th neighbour of each lane's centre. Neighbours are ordered by kind, so that
a row has one kind of bond, and then roughly by distance, so that successive rows find their
pieces of the radial table still in the cache. The kinds are the species, or else near and far.
"""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import Patch, point_at, site_of
from apserver.geometry.nearby import neighbours_of
from apserver.models.centres.bond_terms import TOGETHER
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import (
    difference,
    dot,
    if_below,
    lanes_of,
    minimum,
    store,
    truncate,
)
from apserver.runtime.simd.records import gather4
from apserver.runtime.simd.values import LANES

SHELLS = 32


class Neighbours(NamedTuple):
    """The neighbours of a job's centres, by kind."""

    centres: Ints  # (centres,) sites
    bounds: Ints  # (centres, kinds + 1) into `sites`
    sites: Ints


@helper
def find_neighbours(
    patch: Patch, records: Floats, slots: Ints, cutoff: float, kinds: int, near: float
) -> Neighbours:
    """`records` holds x, y, z and the species of each site.

    If `near` is finite, in Å, the two kinds are the neighbours within it and those beyond.
    """
    by_species = 0.0 if near < np.inf else float(SHELLS)
    room = (patch.size + 1) * LANES
    found = Neighbours(
        np.empty(len(slots), np.int32),
        np.empty((len(slots), kinds + 1), np.int32),
        np.empty(len(slots) * room, np.int32),
    )
    entries, unsorted, keys = (
        np.empty(room, np.int32),
        np.empty(room, np.int32),
        np.empty(room, np.int32),
    )
    places = np.empty(kinds * SHELLS, np.int32)
    filled = as_int(0)
    for k in range(len(slots)):
        site = found.centres[k] = site_of(patch, slots[k])
        count = neighbours_of(patch, site, cutoff, entries, unsorted)
        store(unsorted, count, float(patch.size * LANES))
        centre = point_at(patch.positions, site)
        for at in range(0, count, LANES):
            x, y, z, species = gather4(records, unsorted, at)
            bond = difference((x, y, z), centre)
            shell = truncate(minimum(dot(bond, bond) * (SHELLS / cutoff**2), SHELLS - 1.0))
            far = if_below(dot(bond, bond), near * near, 0.0, float(SHELLS))
            store(keys, at, species * by_species + shell + far)
        _sort_by_key(unsorted, keys, count, places, found, k, filled)
        filled += count
    return found


@inner
def _sort_by_key(
    unsorted: Ints, keys: Ints, count: int, places: Ints, found: Neighbours, centre: int, start: int
) -> None:
    """A counting sort into found.sites[start:], which also sets the centre's bounds."""
    for key in range(len(places)):
        places[key] = 0
    for k in range(count):
        places[np.uint32(keys[k])] += 1
    for key in range(len(places)):
        places[key], start = start, start + places[key]
    for kind in range(len(places) // SHELLS):
        found.bounds[centre, kind] = places[kind * SHELLS]
    found.bounds[centre, -1] = start
    for k in range(count):
        shell = np.uint32(keys[k])
        found.sites[np.uint32(places[shell])] = unsorted[k]
        places[shell] += 1


@helper
def by_neighbour_count(found: Neighbours) -> Ints:
    """Order the centres so that those that share a vector have about as many neighbours."""
    order = np.empty(len(found.centres), np.int32)
    bounds = found.bounds
    for k in range(len(order)):
        place, count = k, bounds[k, -1] - bounds[k, 0]
        while place > 0 and bounds[order[place - 1], -1] - bounds[order[place - 1], 0] < count:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k
    return order


@inner
def most_rows(found: Neighbours) -> int:
    """Return a bound on the rows of any choice of the centres."""
    rows = 0
    for kind in range(found.bounds.shape[1] - 1):
        longest = 0
        for k in range(len(found.centres)):
            longest = max(longest, found.bounds[k, kind + 1] - found.bounds[k, kind])
        rows += longest + TOGETHER
    return rows


@inner
def fill_rows(found: Neighbours, members: Ints, spare: int, sites: Ints, row_bounds: Ints) -> None:
    """Write the members' neighbours to `sites`, flat (rows, lanes), padded with the spare site.

    The neighbours of kind b take the rows from row_bounds[b] to row_bounds[b + 1].
    """
    row_bounds[0], lanes = 0, lanes_of(sites)
    for kind in range(len(row_bounds) - 1):
        first, longest = row_bounds[kind], 0
        for k in members:
            longest = max(longest, found.bounds[k, kind + 1] - found.bounds[k, kind])
        row_bounds[kind + 1] = first + (longest + TOGETHER - 1) // TOGETHER * TOGETHER
        for row in range(first, row_bounds[kind + 1]):
            store(sites, row * lanes, float(spare))
        for lane in range(len(members)):
            place = np.uint64(first * lanes + lane)
            start, stop = (
                found.bounds[members[lane], kind],
                found.bounds[members[lane], kind + 1],
            )
            for source in range(np.uint64(start), np.uint64(stop)):
                sites[place] = found.sites[source]
                place += np.uint64(lanes)
