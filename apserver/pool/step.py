"""One step's input and output, as they lie in the arena."""

from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats, Ints
from apserver.geometry.frame import GROUP, Frame, groups_of
from apserver.geometry.sums import SUM
from apserver.jit import kernel
from apserver.models.jobs import Jobs
from apserver.pool.arena import Arena, Layout
from apserver.simd.lanes import load, store
from apserver.simd.tickets import claimed
from apserver.simd.values import LANES


class Step(NamedTuple):
    """The arguments of a precise model's `evaluate`."""

    tickets: Ints
    frame: Frame
    jobs: Jobs
    sums: Floats
    virials: Floats


def layout_of(frame: Frame) -> Layout:
    """It allows for a job in every slot; pages that are never touched cost nothing."""
    slots = len(frame.atoms)
    jobs: Layout = [("i8", (1,)), ("i4", (slots + 1,)), ("i4", (slots,)), ("f8", (slots,))]
    own: Layout = [(array.dtype.str[1:], array.shape) for array in frame]
    return [("i8", (1,)), ("f8", (slots // LANES, 4, LANES)), *own, *jobs, ("f8", (slots, 6))]


def view_step(arena: Arena, layout: Layout) -> Step:
    tickets, sums, *arrays, virials = arena.arrays(layout)
    split = len(Frame._fields)
    return Step(tickets, Frame(*arrays[:split]), Jobs(*arrays[split:]), sums, virials)


@kernel
def publish(tickets: Ints, frame: Frame, step: Step) -> None:
    """Copy the frame into the arena and clear the output, a share of each array for each block."""
    shared, blocks = step.frame, len(frame.blocks)
    for block in claimed(tickets, blocks):
        first, end = groups_of(frame, block)
        for at in range(first * GROUP, end * GROUP, LANES):
            store(shared.positions, at, load(frame.positions, at))
        for at in range(first * SUM, end * SUM, LANES):
            store(step.sums, at, 0.0)
        for slot in range(np.uint64(first * LANES), np.uint64(end * LANES)):
            shared.species[slot], shared.atoms[slot] = frame.species[slot], frame.atoms[slot]
        for node in range(
            block * len(frame.nodes) // blocks, (block + 1) * len(frame.nodes) // blocks
        ):
            for k in range(3):
                shared.nodes[node, k] = frame.nodes[node, k]
            for k in range(6):
                shared.boxes[node, k] = frame.boxes[node, k]
        shared.blocks[block] = frame.blocks[block]
        if block == 0:
            step.tickets[0] = 0
            for i in range(3):
                shared.periodic[i] = frame.periodic[i]
                for j in range(3):
                    shared.vectors[i, j], shared.inverse[i, j] = (
                        frame.vectors[i, j],
                        frame.inverse[i, j],
                    )
