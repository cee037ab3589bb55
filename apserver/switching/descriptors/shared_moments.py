"""The triplets and "novelty" are built from the same moments, so the bulk finds them once.

λ is known only after every g. So the pass that finds g also evaluates the triplets, with weight 1,
in the blocks that were wholly fast in the step before. Where that guess turns out wrong, the block
is taken back. The sums are quantised and one kernel does it all, so a guess changes no bit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.ghosts import site_zeros
from apserver.geometry.placement import Placement, any_nonzero, groups_of, light_tasks
from apserver.geometry.rows import list_rows, rows_of_block, tally_group
from apserver.geometry.sums import (
    deposit,
    keep_virial,
    new_locks,
    site_virial,
    total_virial,
    zero_sums,
)
from apserver.geometry.tally import Totals, as_rows, deposit_tally, new_tally, zero_slot_virials
from apserver.models.contract import Contribution, Evaluator
from apserver.models.triplets.basis import ANY, Channel
from apserver.models.triplets.kernels import TripletTerms, add_group
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.model import Triplets
from apserver.models.triplets.moments import (
    Channels,
    find_moments,
    new_moments,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int
from apserver.runtime.simd.lanes import if_below, lanes_below, load
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.descriptors.field import Field
from apserver.switching.descriptors.novelty import Novelty, features_of
from apserver.switching.descriptors.novelty_kernels import Features, each_species, new_scratch

# What to do in a block. They can be added up.
FIND_G, ADD_WHOLE, TAKE_BACK, ADD_WEIGHTED = 1, 2, 4, 8
UNUSED = Channel(0, ANY, -1)  # stands for a channel of the triplets that "novelty" lacks


class _Tables(NamedTuple):
    """The tables of both."""

    channels: Channels
    terms: TripletTerms
    features: Features


class _Begun(NamedTuple):
    """A step whose g is found, and whose triplets are partly in the sums."""

    placed: Placement
    guessed: Ints  # (blocks,) 1 where the triplets are in the sums
    out: Totals


class SharedMoments(Evaluator):
    """The triplets and "novelty" in one pass. It stands in for both, in one simulation."""

    is_signed, reference_shape = Novelty.is_signed, Novelty.reference_shape

    def __init__(self, triplets: Triplets, novelty: Novelty, team: Team) -> None:
        self.reach, self._triplets, self.novelty = triplets.reach, triplets, novelty
        self._team, basis, theirs = team, triplets.file.basis, novelty.file.basis.channels
        places = [[own[:2] for own in basis.channels].index(each[:2]) for each in theirs]
        channels, count = list(basis.channels), len(triplets.file.elements)
        for place, each in zip(places, theirs, strict=True):
            channels[place] = max(channels[place], each)  # by their degrees
        both = Layout.of(basis._replace(channels=tuple(channels)), count)
        placed = dict(zip(places, theirs, strict=True))
        spread = tuple(placed.get(c, UNUSED) for c in range(max(places) + 1))
        self._layouts = both, Layout.of(basis, count, both.degree), replace(both, channels=spread)
        mixing = np.zeros((*novelty.file.mixing.shape[:2], len(spread)))
        mixing[..., places] = novelty.file.mixing
        file = replace(novelty.file, mixing=mixing)
        features = features_of(file, novelty.species_of, triplets.channels)
        self._tables = _Tables(triplets.channels, triplets.terms, features)
        self._begun: _Begun | None = None
        self._guess: tuple[Ints, Ints] | None = None  # the tree's blocks, and which were fast

    @staticmethod
    def suits(triplets: Triplets, novelty: Novelty) -> bool:
        ours, theirs = triplets.file, novelty.file
        wanted = {channel[:2] for channel in theirs.basis.channels}
        return (
            (ours.elements, ours.basis[:2]) == (theirs.elements, theirs.basis[:2])
            and len(wanted) == len(theirs.basis.channels)
            and wanted <= {channel[:2] for channel in ours.basis.channels}
        )

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        guess, self._guess, self._begun = self._guess, None, None
        begun, g = _begin(placed, self._team), np.empty((1, len(placed.atoms)))
        if guess is not None and guess[0] is placed.blocks:
            begun.guessed[:] = guess[1]
        self._run(self._team.size, begun, FIND_G + ADD_WHOLE * begun.guessed, g[0])
        self._begun = begun
        return self.novelty.field_of(placed, g)

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        begun, self._begun = self._begun, None
        is_whole = np.ones(len(placed.blocks), np.int32)
        team.run(
            _strike_partial_blocks, min(threads, light_tasks(placed)), placed, weights, is_whole
        )
        # A guess has no per-atom virials. Nor is one made for the next step, which may want them.
        if begun is not None and begun.placed is placed and not atom_virials:
            self._guess = placed.blocks, is_whole
        else:
            begun = _begin(placed, team, atom_virials)
        sums, virials, locks, by_slot = begun.out
        of_pairs = np.zeros_like(virials)
        out = sums, of_pairs, locks, by_slot
        self._triplets.add_pairs(placed, weights, team, threads, out, border)
        self._run(threads, begun, TAKE_BACK * (begun.guessed > is_whole), weights)
        self._run(threads, begun, ADD_WEIGHTED * (1 - begun.guessed * is_whole), weights)
        return Contribution(sums, total_virial(np.vstack([of_pairs, virials])), as_rows(by_slot))

    def _run(self, threads: int, begun: _Begun, orders: Ints, values: Floats) -> None:
        if tasks := min(threads, int(np.count_nonzero(orders))):
            tables = *self._layouts, self._tables, begun.placed, orders.astype(np.int32)
            self._team.run(_follow_orders, tasks, *tables, values, begun.out)


def _begin(placed: Placement, team: Team, atom_virials: bool = False) -> _Begun:
    blocks = len(placed.blocks)
    by_slot = zero_slot_virials(placed, atom_virials)
    out = zero_sums(placed, team), np.zeros((blocks, 6)), new_locks(placed), by_slot
    return _Begun(placed, np.zeros(blocks, np.int32), out)


@team_kernel
def _strike_partial_blocks(
    tickets: Ints, placed: Placement, weights: Floats, is_whole: Ints
) -> None:
    """Put 0 in (blocks,) unless every atom has weight 1."""
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for at in range(first * LANES, end * LANES, LANES):
            lack = if_below(load(placed.atoms, at), 0.0, 0.0, 1.0 - load(weights, at))
            if lanes_below(0.0, lack * lack):
                is_whole[block] = 0


@team_kernel
def _follow_orders(
    tickets: Ints,
    of_both: Layout,
    of_triplets: Layout,
    of_novelty: Layout,
    tables: _Tables,
    placed: Placement,
    orders: Ints,
    values: Floats,
    out: Totals,
) -> None:
    """`values` (slots,) gets g with FIND_G, and holds the weights with ADD_WEIGHTED."""
    channels, terms, features = tables
    work = new_moments(of_both, channels, as_int(0))
    scratch = new_scratch(of_novelty, features, work.values)
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        order, adds = orders[block], orders[block] > FIND_G
        if order == 0 or (order == ADD_WEIGHTED and not any_nonzero(values, first, end)):
            continue
        rows = rows_of_block(placed, block, channels.cutoff, work.values)
        received, tally = site_zeros(rows.patch, 4 * adds), new_tally(rows.patch, out[3])
        for group in range(first, end):
            weight = if_below(load(placed.atoms, group * LANES), 0.0, 0.0, 1.0)
            if order == ADD_WEIGHTED:
                if not any_nonzero(values, group, group + 1):
                    continue
                weight *= load(values, group * LANES)
            count = list_rows(placed, group, channels.cutoff, rows)
            if count > work.room:
                work = new_moments(of_both, channels, count + 8)
            find_moments(of_both, channels, group, rows, count, work)
            if order & FIND_G:
                each_species(of_novelty, features, placed, group, work, scratch, values, order < 0)
            if adds:
                add_group(
                    of_triplets, channels, terms, placed, group, weight, rows, count, work, received
                )
                tally_group(rows, group, count, work.directions, tally)
        if order == TAKE_BACK:
            for at in range(len(received)):
                received[at] = -received[at]
            out[1][block] = 0.0
        elif adds:
            keep_virial(site_virial(rows.patch, received), out[1], block)
        if adds:
            deposit(rows.patch, received, out[0], out[2])
            deposit_tally(rows.patch, tally, out[3], out[2])
