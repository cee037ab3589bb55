"""Hang up on i-PI politely even if the server is killed.

A socket that closes with data unread resets the connection, and that hangs i-PI for good. So a
tiny process holds a copy of the socket. If the server ends without releasing it, it closes the
sending side and reads what i-PI still sends. i-PI then waits for the next server. `Run` leaves
nothing unread while it computes, so the keeper is for a request that has not been taken up yet.

Run as a script, `keeper.py CONNECTION LINE` with two descriptors, it imports nothing of ours.
"""

import os
import signal
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

DRAIN_SECONDS = 5.0


@contextmanager
def kept(connection: int) -> Iterator[None]:
    import logging
    import subprocess

    ours, theirs = socket.socketpair()
    with ours:
        with theirs:
            descriptors = connection, theirs.fileno()
            try:
                subprocess.run(
                    [sys.executable, "-I", "-S", __file__, *map(str, descriptors)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    pass_fds=descriptors,
                    start_new_session=True,  # out of reach of a signal to the server's group
                    check=True,
                )
            except (OSError, subprocess.CalledProcessError) as error:
                logging.getLogger(__name__).warning(
                    "i-PI may hang if this server is killed: its keeper did not start (%s)", error
                )
        try:
            yield
        finally:
            with suppress(OSError):
                ours.send(b"!")


def _keep(connection: socket.socket, line: int) -> None:
    if not os.read(line, 1):
        connection.shutdown(socket.SHUT_WR)
        connection.settimeout(DRAIN_SECONDS)
        deadline = time.monotonic() + DRAIN_SECONDS
        while connection.recv(1 << 20) and time.monotonic() < deadline:
            pass


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a batch system sends it before SIGKILL
    if os.fork() == 0:  # no child of the server, so that killing its tree spares the keeper
        with suppress(OSError):
            _keep(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
