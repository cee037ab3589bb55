"""The neighbours of a group's eight atoms in rows: row k has the k-th neighbour of each."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    Patch,
    entries_near,
    entry_box,
    gather_patch,
    node_box,
    search_group,
    site_of,
    site_records,
)
from apserver.geometry.placement import Placement
from apserver.geometry.tally import tally_rows
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import Vec3, load_rows4, store, store_rows4
from apserver.runtime.simd.values import LANES


class Rows(NamedTuple):
    """The scratch of one block."""

    patch: Patch
    records: Floats  # flat (sites, 4) x, y, z and the species
    entries: Ints
    found: Ints
    sites: Ints  # flat (rows, 8): a neighbour for each lane, or the spare site


@helper
def rows_of_block(placed: Placement, block: int, reach: float) -> Rows:
    patch = gather_patch(placed, node_box(placed, placed.blocks[block]), reach, as_int(0))
    room = (patch.size + 2) * LANES * LANES
    entries, found = np.empty(patch.size + LANES, np.int32), np.empty(room, np.int32)
    return Rows(
        patch, site_records(patch, placed.species), entries, found, np.empty(room, np.int32)
    )


@inner
def list_rows(placed: Placement, group: int, reach: float, work: Rows) -> int:
    """Fill `work.sites` and return its number of rows. An atom is not its own neighbour."""
    patch = work.patch
    entry = site_of(patch, group * LANES) // LANES
    near = entries_near(patch, entry_box(patch, entry), reach, work.entries)
    starts, ends = search_group(patch, entry, reach, work.entries[:near], work.found)
    rows = 0
    for lane in range(LANES):
        if placed.atoms[group * LANES + lane] >= 0:
            rows = max(rows, ends[lane] - starts[lane] - 1)
    for row in range(rows + 1):
        store(work.sites, row * LANES, float(patch.size * LANES))
    for lane in range(LANES):
        if placed.atoms[group * LANES + lane] >= 0:
            at = lane
            for k in range(np.uint64(starts[lane]), np.uint64(ends[lane])):
                work.sites[np.uint64(at)] = work.found[k]
                at += LANES * (work.found[k] != entry * LANES + lane)
            work.sites[at] = patch.size * LANES
    return rows


@inner
def add_to_centres(work: Rows, group: int, force: Vec3, received: Floats) -> None:
    """Add a force on each of a group's atoms to flat (sites, 4) records."""
    site = site_of(work.patch, group * LANES)
    x, y, z, scalar = load_rows4(received, site)
    store_rows4(received, site, (x + force[0], y + force[1], z + force[2], scalar))


@inner
def tally_group(work: Rows, group: int, rows: int, gradients: Floats, tally: Floats) -> None:
    """Add the per-atom virials of a group's bonds, given ∂E/∂bond in flat (rows, 4, 8)."""
    if len(tally):
        site, centres = site_of(work.patch, group * LANES), work.found  # the search is over
        for lane in range(LANES):
            centres[lane] = site + lane
        tally_rows(tally, work.records, centres, work.sites, as_int(rows), gradients)
