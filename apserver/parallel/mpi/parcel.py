"""What travels between the server and one rank in a step: two flat buffers.

A parcel holds a run of jobs and the groups within the cutoff of their centres, in the server's
order. So the rank adds the same terms in the same order as a local worker would.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from apserver.geometry.placement import FAR, GROUP, Placement
from apserver.geometry.sums import SUM
from apserver.geometry.tree import CHILD, END, FIRST
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import helper, inner, kernel
from apserver.runtime.simd.values import LANES

Bytes = NDArray[np.uint8]
# A parcel's head: its sizes, the key of its model, and the layers of sums that it asks for.
GROUPS, JOBS, CENTRES, KEY, LAYERS = range(5)
HEAD, BASIS = 5 * 8, 21 * 8  # bytes


class Parcel(NamedTuple):
    """Views of a buffer, after the five int64 of its head. Slots count within the parcel."""

    basis: Floats  # (7, 3) vectors, inverse and periodic, as in Placement
    positions: Floats  # (groups, 3, 8) Å
    weights: Floats  # (centres,)
    slots: Ints  # (centres,)
    bounds: Ints  # (jobs + 1,)
    species: Bytes  # (groups × 8,)


def parcel_bytes(sizes: Ints) -> Ints:
    """For (ranks, 5) sizes. Each is a multiple of 8, so that parcels can lie end to end."""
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
        buffer[HEAD:positions].view(np.float64).reshape((7, 3)),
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
        parcel.positions, species, atoms, nodes, atoms, boxes, basis[:3], basis[3:6], basis[6]
    )
    total = np.empty(1, np.int64)
    total[0] = len(parcel.bounds) - 1
    return placed, Jobs(total, parcel.bounds, parcel.slots, parcel.weights)


@inner
def _halve(nodes: Ints, groups: int) -> None:
    """Make a tree by halving the run of groups, which the server's tree has put in order."""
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
