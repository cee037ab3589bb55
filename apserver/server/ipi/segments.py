"""i-PI's shared-memory mode: the socket carries control, and six POSIX segments the numbers."""

import _posixshmem  # type: ignore[import-not-found]  # unlike SharedMemory, it never unlinks them
import errno
import math
import mmap
import os
import re

import numpy as np

from apserver.errors import InputError
from apserver.ipi.wire import Wire
from apserver.runtime.arrays import Floats


class Segments:
    """The shared memory of one i-PI run."""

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
            memory = mmap.mmap(descriptor, 8 * math.prod(shape))
            _reserve(descriptor, len(memory))
            return np.ndarray(shape, np.float64, memory)
        finally:
            os.close(descriptor)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f'cannot use the shared memory {name[:60]!r} ({error}). shm:NAME needs mode="shm" in '
            "an i-PI that runs as this user on this machine; otherwise use unix:NAME."
        ) from None


def _reserve(descriptor: int, size: int) -> None:
    """i-PI only names the size. Touching a page for which there is no room is a bus error."""
    try:
        os.posix_fallocate(descriptor, 0, size)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(
                f"/dev/shm has no room for a segment of {size} bytes. Make it larger (Docker's "
                '--shm-size), or use unix:NAME here and mode="unix" in i-PI.'
            ) from None
