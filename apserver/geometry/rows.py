"""The neighbours of a group's eight atoms in rows: row k has the k-th neighbour of each."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import Patch, gather_patch, node_box, site_of, site_records
from apserver.geometry.nearby import (
    entries_near,
    entry_box,
    lanes_near,
    room_for_lists,
    search_group,
)
from apserver.geometry.placement import Placement
from apserver.geometry.tally import tally_rows
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.indices import SET_LANES, append_lanes, fill_indices
from apserver.runtime.simd.lanes import Vec3
from apserver.runtime.simd.records import load_rows4, store_rows4, transpose_indices
from apserver.runtime.simd.values import LANES

SPARE_ROWS = 2  # of the spare site alone, after the last, so that a kernel can take three at once


class Rows(NamedTuple):
    """The scratch of one block."""

    patch: Patch
    records: Floats  # flat (sites, 4) x, y, z and the species
    entries: Ints
    found: Ints
    sites: Ints  # flat (rows, 8): a neighbour for each lane, or the spare site


@helper
def rows_of_block(placed: Placement, block: int, reach: float, like: Floats) -> Rows:
    """The records get the precision of `like`."""
    patch = gather_patch(placed, node_box(placed, placed.blocks[block]), reach, as_int(0))
    records, entries = (
        site_records(patch, placed.species, like),
        np.empty(patch.size + LANES, np.int32),
    )
    return Rows(patch, records, entries, room_for_lists(patch), room_for_lists(patch))


@inner
def list_rows(placed: Placement, group: int, reach: float, work: Rows) -> int:
    """Fill `work.sites` and return its number of rows. An atom is not its own neighbour."""
    patch, others = work.patch, 0
    entry = site_of(patch, group * LANES) // LANES
    for k in range(entries_near(patch, entry_box(patch, entry), reach, work.entries)):
        work.entries[others] = other = work.entries[k]
        others += other != entry
    starts, ends = search_group(patch, entry, reach, work.entries[:others], work.found)
    lengths, rows = work.entries, 0  # the search is over
    for lane in range(LANES):
        near = lanes_near(patch, entry, entry * LANES + lane, reach)
        end = append_lanes(work.found, ends[lane], near & ~(1 << lane), entry * LANES, SET_LANES)
        lengths[lane] = end - starts[lane] if placed.atoms[group * LANES + lane] >= 0 else 0
        rows = max(rows, lengths[lane])
    for lane in range(LANES):
        for at in range(lengths[lane], rows + SPARE_ROWS, LANES):
            fill_indices(work.found, starts[lane] + at, patch.size * LANES, 0)
    for row in range(0, rows + SPARE_ROWS, LANES):
        transpose_indices(work.sites, row * LANES, work.found, starts, row)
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
