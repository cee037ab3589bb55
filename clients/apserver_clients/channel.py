"""One request and its reply, across restarts of the server and within a time limit."""

import os
import threading
import time
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from apserver_clients import wire
from apserver_clients.access import LONGEST_PATH, read_keys
from apserver_clients.errors import ClientError, NoAnswerError, ServerError
from apserver_clients.process import context, is_forked

MOST_DROPS = 5
_KEY_NAMES = "public", "secret", "server"
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Connection:
    """A connection to a server, of one process.

    A copy of it leads to the same server, and connects when asked."""

    def __init__(self, endpoint: str, key: str | os.PathLike[str] | None) -> None:
        self.endpoint = endpoint
        # Both paths must outlast a change of folder, which workers often make.
        self._address = anchored(endpoint)
        self._key_file = os.path.abspath(os.path.expanduser(key)) if key else None
        self._keys = read_keys(key, *_KEY_NAMES) if key else None
        self._socket: Any = None
        self._in_use = threading.RLock()
        self._connect()

    def __getstate__(self) -> tuple[str, str, str | None]:
        """A pickle may be stored anywhere, so it names the key file and holds no secret."""
        return self.endpoint, self._address, self._key_file

    def __setstate__(self, state: tuple[str, str, str | None]) -> None:
        self.endpoint, self._address, self._key_file = state
        self._keys = self._socket = None
        self._in_use = threading.RLock()

    def ask(self, frames: list[Any], timeout: float) -> tuple[wire.Header, list[Any]]:
        """Send again if the connection drops, which is safe since no request changes a result."""
        with self._in_use:
            return self._ask(frames, timeout)

    def close(self) -> None:
        if self._socket is not None:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close(0)
            self._socket = None

    def leave(self, last: list[Any] | None, timeout: float) -> None:
        """Close from any thread, after a last request if the server still seems to be there."""
        if not self._in_use.acquire(blocking=False):  # a daemon thread, as the program ends
            return
        try:
            if last and self._socket is not None and not self._monitor.poll(0):
                with suppress(ClientError):
                    self._ask(last, timeout)
            self.close()
        finally:
            self._in_use.release()

    def _ask(self, frames: list[Any], timeout: float) -> tuple[wire.Header, list[Any]]:
        deadline = time.monotonic() + timeout
        try:
            for _ in range(MOST_DROPS):
                if self._socket is None:
                    self._connect()
                # To send without a copy pyzmq takes a lock, which may have been held at the fork.
                with suppress(zmq.Again):  # the server has turned us away, as the monitor will say
                    wire.send(self._socket, frames, copy=is_forked())
                if reply := self._receive(deadline, timeout):
                    break
                self.close()
                time.sleep(0.1)
            else:
                raise NoAnswerError(
                    f"{self.endpoint} dropped the connection {MOST_DROPS} times. It may need a key "
                    "or another one, or the request may exceed its --max-message-mb."
                )
        except BaseException:  # Ctrl-C too: a late reply must never answer the next request
            self.close()
            raise
        header = wire.decode_header(reply[0])
        if "error" in header:
            raise ServerError(header["error"]["type"], header["error"]["message"])
        return header, reply[1:]

    def _connect(self) -> None:
        if self._key_file and not self._keys:
            self._keys = read_keys(self._key_file, *_KEY_NAMES)
        socket = context().socket(zmq.DEALER)
        self._socket = socket
        socket.linger, socket.tcp_keepalive, socket.ipv6 = 0, 1, "[" in self.endpoint
        socket.sndtimeo = 0  # once a handshake has failed, a send would wait for ever
        if self.endpoint.startswith("ipc"):
            socket.sndbuf = wire.IPC_BUFFER
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        address = f"inproc://apserver-{os.urandom(8).hex()}"
        self._monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | _REFUSALS, address)
        self._watched = [(socket, int(zmq.POLLIN)), (self._monitor, int(zmq.POLLIN))]
        try:
            socket.connect(self._address)
        except zmq.ZMQError as error:
            self.close()
            raise ClientError(
                f"cannot connect to {self.endpoint!r}: {error.strerror}. Give ipc://PATH or tcp://HOST:PORT."
            ) from None

    def _receive(self, deadline: float, timeout: float) -> list[Any] | None:
        """Return the reply, or None if the connection has dropped."""
        while (left := deadline - time.monotonic()) > 0:
            ready = zmq.zmq_poll(self._watched, int(1000 * min(left, 3600)) + 1)
            if ready and ready[0][0] is self._socket:
                return wire.receive(self._socket)
            if ready and recv_monitor_message(self._monitor)["event"] & _REFUSALS:
                raise NoAnswerError(
                    f"{self.endpoint} refused this client. Give a key from `apserver keygen` that "
                    "the server allows, or none if it runs without keys."
                )
            if ready:
                return None
        raise NoAnswerError(
            f"no answer from {self.endpoint} in {timeout:g} s. Check that `apserver serve` runs "
            "there, or allow a longer timeout."
        )


def anchored(endpoint: str) -> str:
    """Make the path of an ipc socket absolute, unless it would then be too long."""
    scheme, _, path = endpoint.partition("://")
    if scheme == "ipc" and path and path[0] not in "/@":
        with suppress(OSError):
            if len(os.fsencode(whole := os.path.join(os.getcwd(), path))) <= LONGEST_PATH:
                return f"ipc://{whole}"
    return endpoint
