"""Get a rank's last words past the MPI launcher."""

import fcntl
import struct
import sys
import termios
import time
from contextlib import suppress

PATIENCE = 10.0  # seconds for the launcher to read
FORWARDING = 0.5  # seconds for it to pass on what it has read


def let_output_arrive() -> None:
    """Call before MPI_Abort, on which mpiexec drops the output that it has not yet forwarded."""
    deadline = time.monotonic() + PATIENCE
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
            while not stream.isatty() and _unread(stream.fileno()) and time.monotonic() < deadline:
                time.sleep(0.01)
    time.sleep(FORWARDING)


def _unread(descriptor: int) -> bool:
    return bool(struct.unpack("i", fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))[0] > 0)
