"""A fingerprint of each atom's surroundings that needs no lattice, reference or calibration.

q_c0 = A_c00 and q_cl = √(Σ_m A_clm²), in the moments of `models/triplets/basis.py`.
"""

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.rows import list_rows, rows_of_block
from apserver.geometry.tree import END, FIRST
from apserver.models.triplets.basis import ANY, Channel, MomentBasis
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.moments import (
    Channels,
    channels_of,
    find_moments,
    new_moments,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int
from apserver.runtime.simd.lanes import load, splat, sqrt, store
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.aggregates.halo_sum import Falloff, add_sources

DEGREES, ELEMENT_DEGREE = (5, 4), 2  # the highest l of each radial function
MOST_ELEMENTS = 8  # that get a channel of their own
INNER, CUTOFF = 0.78, 1.75  # atomic spacings
COUNTED = 6.0, 9.0  # Å, between which the neighbours that give the spacing fade out
WIDEST_SPACING = 4.5  # Å; a gas has no spacing to speak of


class Invariants:
    """The fingerprints of the atoms of one system."""

    def __init__(
        self, placed: Placement, elements: int, team: Team, border: Border = ALONE
    ) -> None:
        self._team, self.spacing = team, atomic_spacing(placed, team, border)
        channels = [Channel(n, ANY, l) for n, l in enumerate(DEGREES)]
        channels += [Channel(0, e, ELEMENT_DEGREE) for e in range(1, min(elements, MOST_ELEMENTS))]
        basis = MomentBasis(INNER * self.spacing, CUTOFF * self.spacing, tuple(channels))
        counted = min(elements, MOST_ELEMENTS)
        layout, table = Layout.of(basis, counted), channels_of(basis, range(counted))
        moments = [
            (layout.moment(c, l, -l), (2 * l + 1) * LANES)
            for c, channel in enumerate(channels)
            for l in range(channel.degree + 1)
        ]
        self._layout, self._channels, self._moments = layout, table, np.array(moments, np.int64)

    def of(self, placed: Placement, blocks: Ints) -> tuple[Ints, Floats]:
        """Return the slots of some blocks, and their fingerprints (slots, k)."""
        spans = placed.nodes[placed.blocks[blocks]][:, [FIRST, END]].astype(np.int64)
        starts = np.append(0, np.cumsum(spans[:, 1] - spans[:, 0]))
        groups = np.arange(starts[-1]) + np.repeat(spans[:, 0] - starts[:-1], np.diff(starts))
        out = np.empty((len(self._moments), len(groups) * LANES))
        self._team.run(
            _find_invariants,
            len(blocks),
            self._layout,
            self._channels,
            self._moments,
            placed,
            blocks,
            starts,
            out,
        )
        return (groups[:, None] * LANES + np.arange(LANES)).ravel(), out.T


def atomic_spacing(placed: Placement, team: Team, border: Border) -> float:
    """Return the cube root of the volume that an atom has, vacuum aside, in Å."""
    sources, counts = np.zeros((2, len(placed.atoms)))
    sources[border.ranks.evenly(np.flatnonzero(border.own(placed).atoms >= 0), 64)] = 1.0
    add_sources(placed, Falloff(), COUNTED, sources, counts, team)
    centres, neighbours = border.ranks.total(
        np.array([sources.sum(), counts[placed.atoms >= 0].sum()])
    )
    volume = 4 / 3 * np.pi * np.mean(COUNTED) ** 3 * centres / neighbours
    return min(float(np.cbrt(volume)), WIDEST_SPACING)


@team_kernel
def _find_invariants(
    tickets: Ints,
    layout: Layout,
    channels: Channels,
    moments: Ints,
    placed: Placement,
    blocks: Ints,
    starts: Ints,
    out: Floats,
) -> None:
    """Fill `out` (k, slots of the blocks). `moments` (k, 2) has each one's offset and length."""
    work = new_moments(layout, channels, as_int(0))
    for task in claimed(tickets, len(blocks)):
        first, end = groups_of(placed, blocks[task])
        rows = rows_of_block(placed, blocks[task], channels.cutoff, work.values)
        for group in range(first, end):
            count = list_rows(placed, group, channels.cutoff, rows)
            if count > work.room:
                work = new_moments(layout, channels, count + 8)
            find_moments(layout, channels, group, rows, count, work)
            for k in range(len(moments)):
                square = splat(0.0)
                for at in range(moments[k, 0], moments[k, 0] + moments[k, 1], LANES):
                    square += load(work.values, at) * load(work.values, at)
                q = load(work.values, moments[k, 0]) if moments[k, 1] == LANES else sqrt(square)
                store(out, k * out.shape[1] + (starts[task] + group - first) * LANES, q)
