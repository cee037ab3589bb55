"""Cut a step into one parcel for each rank, and add up the replies. The threads share both."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.ghosts import GROUP_OF, site_of
from apserver.geometry.nearby import entries_near, entry_box
from apserver.geometry.placement import GROUP, Placement
from apserver.geometry.sums import SUM, new_locks, total_virial
from apserver.geometry.tally import as_rows
from apserver.models.ace.neighbours import patch_of_slots
from apserver.models.contract import Contribution
from apserver.models.jobs import Jobs
from apserver.parallel.mpi.parcel import (
    CENTRES,
    GROUPS,
    HEAD,
    JOBS,
    KEY,
    LAYERS,
    Bytes,
    Parcel,
    parcel_bytes,
    reply_floats,
    view_parcel,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.atomics import lock, unlock
from apserver.runtime.simd.lanes import add_to, load, store
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel


class Shares(NamedTuple):
    order: Ints  # (jobs,) by place, so that a rank gets all species of one region
    cuts: Ints  # (ranks + 1,) into `order`
    sizes: Ints  # (ranks, 5) the head of each parcel
    groups: Ints  # (ranks, room) those that each rank needs, ascending


class Courier:
    """It keeps its buffers from step to step, since a network pins the memory that it sends."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._room = 64
        self._outgoing: Bytes = np.empty(0, np.uint8)
        self._incoming: Floats = np.empty(0)

    def pack(
        self,
        key: int,
        placed: Placement,
        jobs: Jobs,
        cutoff: float,
        portions: Floats,
        atom_virials: bool = False,
    ) -> Ints:
        """Give each rank its portion of the centres. Return the (ranks, 5) sizes."""
        order, cuts, centres = _cut(jobs, portions)
        sizes = np.empty((len(portions), 5), np.int64)
        sizes[:, LAYERS] = 3 if atom_virials else 1
        sizes[:, JOBS], sizes[:, CENTRES], sizes[:, KEY] = np.diff(cuts), centres, key
        while True:
            shares = Shares(order, cuts, sizes, np.empty((len(sizes), self._room), np.int32))
            self._team.run(_choose_groups, len(sizes), placed, jobs, cutoff, shares)
            if (most := int(sizes[:, GROUPS].max())) <= self._room:
                break
            self._room = 2 * most
        self._shares = shares
        self._parcels, self._replies = _starts(parcel_bytes(sizes)), _starts(reply_floats(sizes))
        if self._parcels[-1] > len(self._outgoing):
            self._outgoing = np.zeros(2 * self._parcels[-1], np.uint8)
        if self._replies[-1] > len(self._incoming):
            self._incoming = np.zeros(2 * self._replies[-1])
        self._team.run(_pack, len(sizes), placed, jobs, shares, self._outgoing, self._parcels)
        return sizes

    def parcel(self, index: int) -> Bytes:
        return self._outgoing[self._parcels[index] : self._parcels[index + 1]]

    def reply(self, index: int) -> Floats:
        """Return the place for a rank's reply."""
        return self._incoming[self._replies[index] : self._replies[index + 1]]

    def seconds(self) -> Floats:
        """Return the time that each rank has spent on its jobs."""
        return np.where(self._shares.sizes[:, JOBS] > 0, self._incoming[self._replies[1:] - 1], 0.0)

    def merge(self, placed: Placement) -> Contribution:
        shares = self._shares
        sums = np.zeros((shares.sizes[0, LAYERS], len(placed.positions), 4, LANES))
        virials = np.empty((len(shares.order), 6))
        given = shares, self._incoming, self._replies
        self._team.run(_merge, len(shares.sizes), *given, sums, virials, new_locks(placed))
        return Contribution(sums[0], total_virial(virials), as_rows(sums[1:]))


def _starts(lengths: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths)])


def _cut(jobs: Jobs, portions: Floats) -> tuple[Ints, Ints, Ints]:
    """Return the order of the jobs, the cuts nearest to the portions, and each rank's centres."""
    bounds = jobs.bounds[: jobs.total[0] + 1]
    order = np.argsort(jobs.slots[bounds[:-1]], kind="stable")
    starts = _starts(np.diff(bounds)[order])
    middles = (starts[:-1] + starts[1:]) / 2
    ends = np.cumsum(portions) * (starts[-1] / portions.sum())
    cuts = np.concatenate([[0], np.searchsorted(middles, ends)])
    return order, cuts, np.diff(starts[cuts])


@team_kernel
def _choose_groups(
    tickets: Ints, placed: Placement, jobs: Jobs, cutoff: float, shares: Shares
) -> None:
    """List the groups that each rank needs. Count on when its row is full."""
    chosen = np.zeros(len(placed.positions), np.uint8)
    found = np.empty(len(placed.positions), np.int32)
    for rank in claimed(tickets, len(shares.sizes)):
        count, lowest = as_int(0), len(chosen)
        for job in shares.order[shares.cuts[rank] : shares.cuts[rank + 1]]:
            slots = jobs.slots[jobs.bounds[job] : jobs.bounds[job + 1]]
            count = _add_groups_near(placed, slots, cutoff, chosen, found, count)
        for group in found[:count]:
            lowest = min(lowest, group)
        shares.sizes[rank, GROUPS] = count
        group = lowest
        for place in range(count):  # a scan of the flags, which is quicker than a sort
            while not chosen[group]:
                group += 1
            chosen[group] = 0
            if place < shares.groups.shape[1]:
                shares.groups[rank, place] = group


@helper
def _add_groups_near(
    placed: Placement, slots: Ints, cutoff: float, chosen: Bytes, found: Ints, count: int
) -> int:
    """Flag and list the groups with an image in reach of a centre's group. Return the new count."""
    patch = patch_of_slots(placed, slots, cutoff)
    near = np.empty(patch.size + LANES, np.int32)
    for k in range(len(slots)):
        if k == 0 or slots[k] // LANES != slots[k - 1] // LANES:
            box = entry_box(patch, site_of(patch, slots[k]) // LANES)
            for entry in near[: entries_near(patch, box, cutoff, near)]:
                group = patch.entries[entry, GROUP_OF]
                if not chosen[group]:
                    chosen[group], found[count] = 1, group
                    count += 1
    return count


@team_kernel
def _pack(
    tickets: Ints, placed: Placement, jobs: Jobs, shares: Shares, outgoing: Bytes, starts: Ints
) -> None:
    for rank in claimed(tickets, len(shares.sizes)):
        buffer = outgoing[starts[rank] : starts[rank + 1]]
        head = buffer[:HEAD].view(np.int64)
        for k in range(len(head)):
            head[k] = shares.sizes[rank, k]
        parcel, groups = view_parcel(buffer), shares.groups[rank, : head[GROUPS]]
        _pack_geometry(placed, groups, parcel)
        _pack_jobs(jobs, shares.order[shares.cuts[rank] : shares.cuts[rank + 1]], groups, parcel)


@inner
def _pack_geometry(placed: Placement, groups: Ints, parcel: Parcel) -> None:
    for j in range(3):
        parcel.basis[6, j] = placed.periodic[j]
        for i in range(3):
            parcel.basis[i, j], parcel.basis[3 + i, j] = placed.vectors[i, j], placed.inverse[i, j]
    for place in range(len(groups)):
        for at in range(0, GROUP, LANES):
            values = load(placed.positions, groups[place] * GROUP + at)
            store(parcel.positions, place * GROUP + at, values)
        for lane in range(LANES):
            parcel.species[place * LANES + lane] = placed.species[groups[place] * LANES + lane]


@inner
def _pack_jobs(jobs: Jobs, own: Ints, groups: Ints, parcel: Parcel) -> None:
    count = start = parcel.bounds[0] = 0
    for k in range(len(own)):
        first, end = jobs.bounds[own[k]], jobs.bounds[own[k] + 1]
        # The groups ascend, as do the jobs' first slots and the slots of each job.
        while groups[start] < jobs.slots[first] // LANES:
            start += 1
        place = start
        for centre in range(first, end):
            while groups[place] < jobs.slots[centre] // LANES:
                place += 1
            parcel.slots[count] = place * LANES + jobs.slots[centre] % LANES
            parcel.weights[count] = jobs.weights[centre]
            count += 1
        parcel.bounds[k + 1] = count


@team_kernel
def _merge(
    tickets: Ints,
    shares: Shares,
    incoming: Floats,
    starts: Ints,
    sums: Floats,
    virials: Floats,
    locks: Ints,
) -> None:
    """The forces are quantised and each E_i comes from one rank, so the order changes no bit."""
    for rank in claimed(tickets, len(shares.sizes)):
        at = starts[rank]
        for layer in range(len(sums)):
            for group in shares.groups[rank, : shares.sizes[rank, GROUPS]]:
                lock(locks, group)
                for column in range(0, SUM, LANES):
                    add_to(sums[layer], group * SUM + column, load(incoming, at + column))
                unlock(locks, group)
                at += SUM
        for job in shares.order[shares.cuts[rank] : shares.cuts[rank + 1]]:
            for component in range(6):
                virials[job, component] = incoming[at + component]
            at += 6
