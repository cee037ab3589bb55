"""A rank's atoms, placed among its ghosts."""

from contextlib import AbstractContextManager
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from apserver.errors import InputError
from apserver.geometry.border import Border, Rows
from apserver.geometry.cell import Basis
from apserver.geometry.placement import (
    GROUP,
    NO_ATOMS,
    Placement,
    Placer,
    groups_of,
    light_tasks,
    times_matrix,
)
from apserver.parallel.divided.joint_tree import (
    blocks_in,
    fit_boxes,
    join_trees,
    parents_in,
    partings_among,
    partings_of,
)
from apserver.parallel.divided.links import Links, spans_of
from apserver.parallel.divided.neighbours import groups_to_lend
from apserver.parallel.divided.ranks import Array, Ranks
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.lanes import (
    difference,
    dot,
    greatest,
    if_below,
    load,
    load3,
    maximum,
    splat,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.streams import scale
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

SKIN = 2.0  # Å by which ghosts reach farther than needed, so that the choice lasts


class _Plan(NamedTuple):
    """It holds while the own tree is the same and no atom has moved by half the skin."""

    chosen_at: Placement  # of the own atoms
    links: Links  # by groups
    place: slice  # of the own groups
    nodes: Ints
    parents: Ints
    blocks: Ints
    labels: Ints  # (slots,); like the next two, -1 in empty lanes
    atoms: Ints  # a ghost has 0, which can index any array of the own atoms
    own_atoms: Ints  # a ghost has -1


class Region(Border):
    """Its methods concern the latest placement."""

    is_shared = True

    def __init__(self, ranks: Ranks, team: Team, species: Ints, labels: Ints, reach: float) -> None:
        """`labels` (atoms,) number the atoms of all ranks together."""
        self.ranks, self.labels, self.is_first = ranks, labels, ranks.is_first
        self._team, self._reach = team, reach
        self._placer = Placer(species, team, reach, labels)
        self._plan: _Plan | None = None
        self._species: Ints | None = None  # by slot
        self.latest = NO_ATOMS  # the own atoms alone
        self.ghosts = 0.0  # groups, on all ranks together

    def with_species(self, species: Ints) -> Self:
        other = copy(self)
        other._placer, other._species = self._placer.with_species(species), None
        return other

    def place(self, positions: Floats, basis: Basis) -> Placement:
        own, failure = Placement(*NO_ATOMS[:6], *basis), None
        try:
            own = self._placer.place(positions, basis) if len(positions) else own
        except InputError as error:
            failure = str(error)
        news = np.array([self.ranks.lead_of(failure), not self._holds_for(own)])
        lead, is_stale = self.ranks.greatest(news)
        if lead:
            raise self.ranks.error_of(lead, failure)
        self.latest = own
        if is_stale:
            self._plan, self._species = self._new_plan(own), None
        plan = self._planned
        if self._species is None:
            self._species = _with_ghosts(own.species, plan.links, plan.place, len(plan.atoms))
        everyone = np.empty((len(plan.atoms) // LANES, 3, LANES))
        scale(self._team, own.positions, 1.0, everyone[plan.place])
        self.fill(everyone)
        boxes = np.empty((len(plan.nodes), 6))
        placed = Placement(
            everyone, self._species, plan.atoms, plan.nodes, plan.blocks, boxes, *basis
        )
        fit_boxes(placed, plan.parents, self._team)
        return placed

    def fill(self, *values: Floats) -> None:
        self._planned.links.fill(self._by_group(values))

    def collect(self, *values: Floats) -> None:
        self._planned.links.collect(self._by_group(values))

    def clear(self, *values: Floats) -> None:
        self._planned.links.clear(self._by_group(values))

    def filled(self, values: Floats) -> Floats:
        self.fill(values := values.copy())
        return values

    def own(self, placed: Placement) -> Placement:
        return placed._replace(atoms=self._planned.own_atoms)

    def named(self, placed: Placement) -> Placement:
        return placed._replace(atoms=self._planned.labels)

    def total(self, values: Floats) -> Floats:
        return self.ranks.total(values)

    def greatest(self, values: Floats) -> Floats:
        return self.ranks.greatest(values)

    def joined(self, rows: Rows) -> Rows:
        return np.concatenate(self.ranks.everyones(rows))  # type: ignore[return-value]

    def evenly(self, values: Ints, most: int) -> Ints:
        counts = self.ranks.table(np.array(len(values)))
        size = min(most, counts.sum())
        places = np.arange(size) * counts.sum() // max(size, 1) - counts[: self.ranks.rank].sum()
        return values[places[(places >= 0) & (places < len(values))]]

    def together(self) -> AbstractContextManager[None]:
        return self.ranks.together()

    @property
    def _planned(self) -> _Plan:
        assert self._plan is not None
        return self._plan

    def _by_group(self, values: tuple[Floats, ...]) -> list[Array]:
        groups = len(self._planned.atoms) // LANES
        assert all(each.flags.c_contiguous for each in values)
        return [each.reshape(groups, -1) for each in values if each.size]

    def _holds_for(self, own: Placement) -> bool:
        """Two atoms are at least their old distance times the least stretch, less their drifts."""
        if self._plan is None or own.nodes is not (old := self._plan.chosen_at).nodes:
            return False
        deformation, drifts = old.inverse @ own.vectors, np.zeros(len(own.blocks))
        stretch = np.linalg.svd(deformation, compute_uv=False)[-1]
        self._team.run(_find_drifts, light_tasks(own), own, old.positions, deformation, drifts)
        drift = np.sqrt(drifts.max(initial=0.0))
        return bool(stretch * (self._reach + SKIN) - 2 * drift >= self._reach)

    def _new_plan(self, own: Placement) -> _Plan:
        ranks, partings = self.ranks, partings_of(own)
        lent = groups_to_lend(ranks, own, self._reach + SKIN)
        parts = ranks.deal(
            {k: partings_among(partings, each) for k, each in lent.items()}, partings
        )
        parts[ranks.rank] = partings
        spans = spans_of({rank: len(each) for rank, each in parts.items()})
        nodes = join_trees([parts[rank] for rank in spans if len(parts[rank])])
        slots, place = LANES * max(span.stop for span in spans.values()), spans.pop(ranks.rank)
        links = Links(ranks, {rank: each + place.start for rank, each in lent.items()}, spans)
        own_labels = np.where(own.atoms < 0, own.atoms, self.labels[own.atoms])
        labels = _with_ghosts(own_labels, links, place, slots)
        atoms, own_atoms = np.minimum(labels, 0), np.full(slots, -1, np.int32)
        for each in atoms, own_atoms:
            each[LANES * place.start : LANES * place.stop] = own.atoms
        self.ghosts = ranks.total(np.array([slots / LANES - len(partings)]))[0]
        blocks = blocks_in(nodes, own, place.start)
        return _Plan(own, links, place, nodes, parents_in(nodes), blocks, labels, atoms, own_atoms)


def _with_ghosts(own: Ints, links: Links, place: slice, slots: int) -> Ints:
    table = np.empty((slots // LANES, LANES), np.int32)
    table[place] = own.reshape(-1, LANES)
    links.fill([table])
    return table.ravel()


@team_kernel
def _find_drifts(
    tickets: Ints, placed: Placement, before: Floats, deformation: Floats, drifts: Floats
) -> None:
    """Set (blocks,) the greatest |x - x_before F|², Å², where F has deformed the cell."""
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        most = splat(0.0)
        for group in range(first, end):
            carried = times_matrix(load3(before, group * GROUP), deformation)
            drift = difference(load3(placed.positions, group * GROUP), carried)
            most = maximum(
                most, if_below(load(placed.atoms, group * LANES), 0.0, 0.0, dot(drift, drift))
            )
        drifts[block] = greatest(most)
