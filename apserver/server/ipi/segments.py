"""i-PI's shared-memory mode: the socket carries control, and six POSIX segments the numbers."""

import _posixshmem  # type: ignore[import-not-found]  # unlike SharedMemory, it never unlinks them
import math
import mmap
import os
import re

import numpy as np

from apserver.arrays import Floats
from apserver.errors import InputError
from apserver.ipi.wire import Wire


class Segments:
    def __init__(self, wire: Wire, batch: int, atoms: int) -> None:
        """Read the names that come with the first request."""
        shapes = (
            (batch, atoms, 3),
            (batch, 3, 3),
            (batch, 3, 3),
            (batch,),
            (batch, atoms, 3),
            (batch, 3, 3),
        )
        self.positions, self.cells, _, self.energies, self.forces, self.virials = (
            _attach(wire.read_text(), shape) for shape in shapes
        )


def _attach(name: bytes, shape: tuple[int, ...]) -> Floats:
    try:
        if not re.fullmatch(rb"/?ipi_shm_\w+", name):
            raise ValueError("that is no name of i-PI's")
        descriptor = _posixshmem.shm_open("/" + name.decode().lstrip("/"), os.O_RDWR)
        try:
            return np.ndarray(shape, np.float64, mmap.mmap(descriptor, 8 * math.prod(shape)))
        finally:
            os.close(descriptor)
    except (OSError, ValueError) as error:
        raise InputError(
            f'cannot use the shared memory {name[:60]!r} ({error}). shm:NAME needs mode="shm" in '
            "an i-PI that runs as this user on this machine; otherwise use unix:NAME."
        ) from None
