"""Arrays that the server and its workers share.

They live in a file with no name, so nothing is left behind by a crash and /dev/shm's size does
not matter.
"""

import math
import mmap
import os
import tempfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apserver.runtime.arrays import CACHE_LINE

Layout = list[tuple[str, tuple[int, ...]]]  # dtype and shape of each array


class Arena:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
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
            if offsets[-1] > os.fstat(self.descriptor).st_size:
                os.ftruncate(self.descriptor, 2 * offsets[-1])  # untouched pages cost nothing
            self._memory = mmap.mmap(self.descriptor, 0)
        return [
            np.ndarray(shape, dtype, self._memory, offset)
            for (dtype, shape), offset in zip(layout, offsets, strict=False)
        ]

    def close(self) -> None:
        self._memory = b""
        os.close(self.descriptor)
