"""A rank's atoms, placed among its ghosts."""

from typing import NamedTuple, Self

import numpy as np

from apserver.errors import InputError
from apserver.geometry.border import Domain
from apserver.geometry.cell import Basis
from apserver.geometry.placement import (
    GROUP,
    NO_ATOMS,
    Placement,
    groups_of,
    light_tasks,
    times_matrix,
)
from apserver.parallel.mpi.ghosts import (
    blocks_in,
    fit_boxes,
    groups_to_lend,
    join_trees,
    parents_in,
    partings_among,
    partings_of,
)
from apserver.runtime.arrays import Array, Floats, Ints
from apserver.runtime.directory import Links, spans_of
from apserver.runtime.ranks import Ranks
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
    """A choice of ghosts. It holds while the own tree does, and no atom has moved half the skin."""

    chosen_at: Placement  # of the own atoms
    links: Links  # by groups
    place: slice  # of the own groups
    nodes: Ints
    parents: Ints
    blocks: Ints
    labels: Ints  # (slots,); like the next two, -1 in empty lanes
    atoms: Ints  # a ghost has 0, which can index any array of the own atoms
    own_atoms: Ints  # a ghost has -1


class Subdomain(Domain):
    """One rank's atoms among their ghosts. Its methods concern the latest placement."""

    def __init__(self, species: Ints, team: Team, reach: float, labels: Ints, ranks: Ranks) -> None:
        super().__init__(species, team, reach, labels)
        self.ranks, self.labels, self._team, self._reach = ranks, labels, team, reach
        self._plan: _Plan | None = None
        self._species: Ints | None = None  # by slot
        self.latest = NO_ATOMS  # the own atoms alone

    def with_species(self, species: Ints) -> Self:
        other = super().with_species(species)
        other._species = None
        return other

    def place(self, positions: Floats, basis: Basis) -> Placement:
        own, failure = Placement(*NO_ATOMS[:6], *basis), None
        try:
            own = self.placer.place(positions, basis) if len(positions) else own
        except InputError as error:
            failure = InputError(str(error))
        is_stale = self.ranks.agree(failure, not self._holds_for(own))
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
        parts = ranks.all_to_all(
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


def new_domain(species: Ints, team: Team, reach: float, labels: Ints, ranks: Ranks) -> Domain:
    """In one process, the labels must be the atoms' indices."""
    if ranks.size == 1:
        return Domain(species, team, reach)
    return Subdomain(species, team, reach, labels, ranks)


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
