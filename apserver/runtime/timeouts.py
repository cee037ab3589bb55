"""Time limits on blocking sockets that cost nothing while data flows."""

import socket
import struct


def wake_after(connection: socket.socket, seconds: float, sending: bool = False) -> None:
    """Make a call that gets nowhere raise BlockingIOError. `settimeout` would add a poll to all."""
    connection.settimeout(None)
    interval = struct.pack("ll", int(seconds), int(seconds % 1 * 1e6))
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, interval)
    if sending:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, interval)
