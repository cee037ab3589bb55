"""Precise jobs that travel to another rank, and the replies that come back.

A parcel holds a run of jobs and the groups within the cutoff of their centres, in their owner's
order. So the other rank adds the same terms in the same order as the owner would.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apserver.geometry.ghosts import GROUP_OF, site_of
from apserver.geometry.nearby import entries_near, entry_box, patch_of_slots
from apserver.geometry.placement import FAR, GROUP, Placement
from apserver.geometry.sums import SUM, new_locks, total_virial
from apserver.geometry.tally import as_rows
from apserver.geometry.tree import CHILD, END, FIRST
from apserver.models.contract import Contribution
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.atomics import lock, unlock
from apserver.runtime.simd.lanes import add_to, load, store
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel

Bytes = NDArray[np.uint8]
# A parcel's head: its sizes, and the layers of sums that it asks for.
GROUPS, JOBS, CENTRES, LAYERS = range(4)
HEAD, BASIS = 4 * 8, 24 * 8  # bytes


class Parcel(NamedTuple):
    """The views of a buffer, after the four int64 of its head. Slots count within it."""

    basis: Floats  # (8, 3) vectors, inverse, periodic and overlap, as in Placement
    positions: Floats  # (groups, 3, 8) Å
    weights: Floats  # (centres,)
    slots: Ints  # (centres,)
    bounds: Ints  # (jobs + 1,)
    species: Bytes  # (groups × 8,)


def parcel_bytes(sizes: Ints) -> Ints:
    """For (ranks, 4) sizes. Each is a multiple of 8, so that parcels can lie end to end."""
    groups, jobs, centres, *_ = sizes.T
    size = HEAD + BASIS + (8 * GROUP + LANES) * groups + 12 * centres + 4 * (jobs + 1)
    return np.asarray((size + 7) // 8 * 8)


def reply_floats(sizes: Ints) -> Ints:
    """A reply has (layers, groups, 4, 8) sums, the (jobs, 6) virials, and the seconds spent.

    The first layer has the forces and energies. Two more, if asked for, are the slot virials.
    """
    return np.asarray(SUM * sizes[..., LAYERS] * sizes[..., GROUPS] + 6 * sizes[..., JOBS] + 1)


def view_reply(reply: Floats, head: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the outputs of a precise model's `evaluate`."""
    one, every = SUM * head[GROUPS], SUM * head[GROUPS] * head[LAYERS]
    slot_virials = reply[one:every].reshape(2, -1, 4, LANES)
    return reply[:one].reshape(-1, 4, LANES), reply[every:-1].reshape(-1, 6), slot_virials


@helper
def view_parcel(buffer: Bytes) -> Parcel:
    head = buffer[:HEAD].view(np.int64)
    positions = HEAD + BASIS
    weights = positions + 8 * GROUP * head[GROUPS]
    slots = weights + 8 * head[CENTRES]
    bounds = slots + 4 * head[CENTRES]
    species = bounds + 4 * (head[JOBS] + 1)
    return Parcel(
        buffer[HEAD:positions].view(np.float64).reshape((8, 3)),
        buffer[positions:weights].view(np.float64).reshape((head[GROUPS], 3, LANES)),
        buffer[weights:slots].view(np.float64),
        buffer[slots:bounds].view(np.int32),
        buffer[bounds:species].view(np.int32),
        buffer[species : species + LANES * head[GROUPS]],
    )


@kernel
def unpack(buffer: Bytes) -> tuple[Placement, Jobs]:
    """Return a parcel as a small placement of its own, and its jobs."""
    parcel = view_parcel(buffer)
    species, atoms = np.empty(len(parcel.species), np.int32), np.empty(0, np.int32)
    for slot in range(len(species)):
        species[slot] = parcel.species[slot]
    count = max(0, 2 * len(parcel.positions) - 1)
    nodes, boxes = np.empty((count, 3), np.int32), np.empty((count, 6))
    _halve(nodes, len(parcel.positions))
    _fit_boxes(parcel.positions, nodes, boxes)
    basis = parcel.basis
    # A precise model reads neither the atoms' numbers nor the blocks.
    placed = Placement(
        parcel.positions,
        species,
        atoms,
        nodes,
        atoms,
        boxes,
        basis[:3],
        basis[3:6],
        basis[6],
        basis[7, :1].copy(),
    )
    total = np.empty(1, np.int64)
    total[0] = len(parcel.bounds) - 1
    return placed, Jobs(total, parcel.bounds, parcel.slots, parcel.weights)


@inner
def _halve(nodes: Ints, groups: int) -> None:
    """Make a tree by halving the run of groups, which the owner's tree has put in order."""
    if groups:
        nodes[0, FIRST], nodes[0, END] = 0, groups
    count = 1
    for node in range(len(nodes)):
        first, end = nodes[node, FIRST], nodes[node, END]
        nodes[node, CHILD] = count if end - first > 1 else -1
        if end - first > 1:
            nodes[count, FIRST], nodes[count + 1, END] = first, end
            nodes[count, END] = nodes[count + 1, FIRST] = (first + end) // 2
            count += 2


@inner
def _fit_boxes(positions: Floats, nodes: Ints, boxes: Floats) -> None:
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, CHILD]
        for axis in range(3):
            if child >= 0:
                low = min(boxes[child, axis], boxes[child + 1, axis])
                high = max(boxes[child, axis + 3], boxes[child + 1, axis + 3])
            else:
                low, high = FAR, -FAR
                for lane in range(LANES):
                    x = positions[nodes[node, FIRST], axis, lane]
                    if x != FAR:
                        low, high = min(low, x), max(high, x)
            boxes[node, axis], boxes[node, axis + 3] = low, high


class _Allotment(NamedTuple):
    """Which jobs go to each rank, and which groups they need."""

    order: Ints  # (jobs,) by place, so that a rank gets all species of one region
    cuts: Ints  # (ranks + 1,) into `order`
    sizes: Ints  # (ranks, 4) the head of each parcel
    groups: Ints  # (ranks, room) those that each rank needs, ascending


class ParcelBuffers:
    """A rank's outgoing parcels, and the room for their replies.

    They are kept from step to step, since a network pins the memory that it sends.
    """

    def __init__(self, team: Team) -> None:
        self._team = team
        self._room = 64
        self._outgoing: Bytes = np.empty(0, np.uint8)
        self._incoming: Floats = np.empty(0)

    def pack(
        self,
        placed: Placement,
        jobs: Jobs,
        cutoff: float,
        portions: Floats,
        atom_virials: bool = False,
    ) -> Ints:
        """Give each rank its portion of the centres. Return the (ranks, 4) sizes."""
        order, cuts, centres = _cut(jobs, portions)
        sizes = np.empty((len(portions), 4), np.int64)
        sizes[:, LAYERS] = 3 if atom_virials else 1
        sizes[:, JOBS], sizes[:, CENTRES] = np.diff(cuts), centres
        while True:
            allotment = _Allotment(order, cuts, sizes, np.empty((len(sizes), self._room), np.int32))
            self._team.run(_choose_groups, len(sizes), placed, jobs, cutoff, allotment)
            if (most := int(sizes[:, GROUPS].max())) <= self._room:
                break
            self._room = 2 * most
        self._allotment = allotment
        self._parcels, self._replies = _starts(parcel_bytes(sizes)), _starts(reply_floats(sizes))
        if self._parcels[-1] > len(self._outgoing):
            self._outgoing = np.zeros(2 * self._parcels[-1], np.uint8)
        if self._replies[-1] > len(self._incoming):
            self._incoming = np.zeros(2 * self._replies[-1])
        self._team.run(_pack, len(sizes), placed, jobs, allotment, self._outgoing, self._parcels)
        return sizes

    def parcel(self, index: int) -> Bytes:
        return self._outgoing[self._parcels[index] : self._parcels[index + 1]]

    def reply(self, index: int) -> Floats:
        """Return the place for a rank's reply."""
        return self._incoming[self._replies[index] : self._replies[index + 1]]

    def seconds(self) -> Floats:
        """Return the time that each rank has spent on its jobs."""
        return np.where(
            self._allotment.sizes[:, JOBS] > 0, self._incoming[self._replies[1:] - 1], 0.0
        )

    def merge(self, placed: Placement) -> Contribution:
        allotment = self._allotment
        sums = np.zeros((allotment.sizes[0, LAYERS], len(placed.positions), 4, LANES))
        virials = np.empty((len(allotment.order), 6))
        incoming, starts, locks = self._incoming, self._replies, new_locks(placed)
        self._team.run(
            _merge, len(allotment.sizes), allotment, incoming, starts, sums, virials, locks
        )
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
    tickets: Ints, placed: Placement, jobs: Jobs, cutoff: float, allotment: _Allotment
) -> None:
    """List the groups that each rank needs. Count on when its row is full."""
    chosen = np.zeros(len(placed.positions), np.uint8)
    found = np.empty(len(placed.positions), np.int32)
    for rank in claimed(tickets, len(allotment.sizes)):
        count, lowest = as_int(0), len(chosen)
        for job in allotment.order[allotment.cuts[rank] : allotment.cuts[rank + 1]]:
            slots = jobs.slots[jobs.bounds[job] : jobs.bounds[job + 1]]
            count = _add_groups_near(placed, slots, cutoff, chosen, found, count)
        for group in found[:count]:
            lowest = min(lowest, group)
        allotment.sizes[rank, GROUPS] = count
        group = lowest
        for place in range(count):  # a scan of the flags, which is quicker than a sort
            while not chosen[group]:
                group += 1
            chosen[group] = 0
            if place < allotment.groups.shape[1]:
                allotment.groups[rank, place] = group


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
    tickets: Ints,
    placed: Placement,
    jobs: Jobs,
    allotment: _Allotment,
    outgoing: Bytes,
    starts: Ints,
) -> None:
    for rank in claimed(tickets, len(allotment.sizes)):
        buffer = outgoing[starts[rank] : starts[rank + 1]]
        head = buffer[:HEAD].view(np.int64)
        for k in range(len(head)):
            head[k] = allotment.sizes[rank, k]
        parcel, groups = view_parcel(buffer), allotment.groups[rank, : head[GROUPS]]
        _pack_geometry(placed, groups, parcel)
        _pack_jobs(
            jobs, allotment.order[allotment.cuts[rank] : allotment.cuts[rank + 1]], groups, parcel
        )


@inner
def _pack_geometry(placed: Placement, groups: Ints, parcel: Parcel) -> None:
    for j in range(3):
        parcel.basis[6, j], parcel.basis[7, j] = placed.periodic[j], placed.overlap[0]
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
    allotment: _Allotment,
    incoming: Floats,
    starts: Ints,
    sums: Floats,
    virials: Floats,
    locks: Ints,
) -> None:
    """The forces are quantised and each E_i comes from one rank, so the order changes no bit."""
    for rank in claimed(tickets, len(allotment.sizes)):
        at = starts[rank]
        for layer in range(len(sums)):
            for group in allotment.groups[rank, : allotment.sizes[rank, GROUPS]]:
                lock(locks, group)
                for column in range(0, SUM, LANES):
                    add_to(sums[layer], group * SUM + column, load(incoming, at + column))
                unlock(locks, group)
                at += SUM
        for job in allotment.order[allotment.cuts[rank] : allotment.cuts[rank + 1]]:
            for component in range(6):
                virials[job, component] = incoming[at + component]
            at += 6
