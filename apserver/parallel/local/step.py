"""One step's input and output, as they lie in the arena."""

from typing import NamedTuple

import numpy as np

from apserver.geometry.placement import GROUP, Placement, groups_of
from apserver.geometry.sums import SUM
from apserver.models.jobs import Jobs
from apserver.parallel.local.arena import Arena, Layout
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.lanes import load, store
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team_kernel import team_kernel


class Step(NamedTuple):
    """The arguments of a precise model's `evaluate`."""

    tickets: Ints
    placed: Placement
    jobs: Jobs
    sums: Floats
    virials: Floats
    slot_virials: Floats


def layout_of(placed: Placement, atom_virials: bool = False) -> Layout:
    """It allows for a job in every slot; pages that are never touched cost nothing."""
    slots = len(placed.atoms)
    jobs: Layout = [("i8", (1,)), ("i4", (slots + 1,)), ("i4", (slots,)), ("f8", (slots,))]
    own: Layout = [(array.dtype.str[1:], array.shape) for array in placed]
    sums = slots // LANES, 4, LANES
    virials: Layout = [("f8", (slots, 6)), ("f8", (2, sums[0] * atom_virials, 4, LANES))]
    return [("i8", (1,)), ("f8", sums), *own, *jobs, *virials]


def view_step(arena: Arena, layout: Layout) -> Step:
    tickets, sums, *arrays, virials, slot_virials = arena.arrays(layout)
    split = len(Placement._fields)
    placed, jobs = Placement(*arrays[:split]), Jobs(*arrays[split:])
    return Step(tickets, placed, jobs, sums, virials, slot_virials)


@team_kernel
def publish(tickets: Ints, placed: Placement, step: Step) -> None:
    """Copy the atoms into the arena and clear the output, a share of each array for each block."""
    shared, blocks = step.placed, len(placed.blocks)
    for block in claimed(tickets, blocks):
        first, end = groups_of(placed, block)
        for at in range(first * GROUP, end * GROUP, LANES):
            store(shared.positions, at, load(placed.positions, at))
        for at in range(first * SUM, end * SUM, LANES):
            store(step.sums, at, 0.0)
        for slot in range(np.uint64(first * LANES), np.uint64(end * LANES)):
            shared.species[slot], shared.atoms[slot] = placed.species[slot], placed.atoms[slot]
        for node in range(
            block * len(placed.nodes) // blocks, (block + 1) * len(placed.nodes) // blocks
        ):
            for k in range(3):
                shared.nodes[node, k] = placed.nodes[node, k]
            for k in range(6):
                shared.boxes[node, k] = placed.boxes[node, k]
        shared.blocks[block] = placed.blocks[block]
        if block == 0:
            step.tickets[0] = 0
            for i in range(3):
                shared.periodic[i] = placed.periodic[i]
                for j in range(3):
                    shared.vectors[i, j], shared.inverse[i, j] = (
                        placed.vectors[i, j],
                        placed.inverse[i, j],
                    )
