"""Arrays that the server and its workers share.

They live in a file with no name, so nothing is left behind by a crash and /dev/shm's size does
not matter.
"""

import math
import mmap
import os
import tempfile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apserver.geometry.placement import GROUP, Placement, groups_of
from apserver.geometry.sums import SUM
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import CACHE_LINE, Floats, Ints
from apserver.runtime.simd.lanes import load, store
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team_kernel import team_kernel

Layout = list[tuple[str, tuple[int, ...]]]  # dtype and shape of each array


class Arena:
    """A file in memory that the server and its workers map."""

    def __init__(self, fileno: int) -> None:
        self.fileno = fileno
        self._memory: Any = b""

    @staticmethod
    def create() -> "Arena":
        if hasattr(os, "memfd_create"):
            return Arena(os.memfd_create("apserver"))
        with tempfile.TemporaryFile() as file:
            return Arena(os.dup(file.fileno()))

    def arrays(self, layout: Layout) -> list[NDArray[Any]]:
        """Return views of the arrays of a layout, and make room if need be."""
        offsets = [0]
        for dtype, shape in layout:
            size = int(dtype[1:]) * math.prod(shape)
            offsets.append(offsets[-1] + (size // CACHE_LINE + 1) * CACHE_LINE)
        if offsets[-1] > len(self._memory):
            if offsets[-1] > os.fstat(self.fileno).st_size:
                os.ftruncate(self.fileno, 2 * offsets[-1])  # untouched pages cost nothing
            self._memory = mmap.mmap(self.fileno, 0)
        return [
            np.ndarray(shape, dtype, self._memory, offset)
            for (dtype, shape), offset in zip(layout, offsets, strict=False)
        ]

    def close(self) -> None:
        self._memory = b""
        os.close(self.fileno)


class SharedArrays(NamedTuple):
    """One step's input and output in the arena: the arguments of a precise model's `evaluate`."""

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


def view_arrays(arena: Arena, layout: Layout) -> SharedArrays:
    tickets, sums, *arrays, virials, slot_virials = arena.arrays(layout)
    split = len(Placement._fields)
    placed, jobs = Placement(*arrays[:split]), Jobs(*arrays[split:])
    return SharedArrays(tickets, placed, jobs, sums, virials, slot_virials)


@team_kernel
def publish(tickets: Ints, placed: Placement, step: SharedArrays) -> None:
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
            step.tickets[0], shared.overlap[0] = 0, placed.overlap[0]
            for i in range(3):
                shared.periodic[i] = placed.periodic[i]
                for j in range(3):
                    shared.vectors[i, j], shared.inverse[i, j] = (
                        placed.vectors[i, j],
                        placed.inverse[i, j],
                    )
