"""One request and its reply, across restarts of the server and within a time limit."""

import os
import time
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from apserver_clients import wire
from apserver_clients.access import read_keys
from apserver_clients.errors import ClientError, NoAnswerError, ServerError

MOST_DROPS = 5
_REFUSALS = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL


class Channel:
    def __init__(self, endpoint: str, key: str | os.PathLike[str] | None) -> None:
        self.endpoint = endpoint
        self._keys = read_keys(key, "public", "secret", "server") if key else None
        self._socket: Any = None
        self._connect()

    def ask(self, frames: list[Any], timeout: float) -> tuple[wire.Header, list[Any]]:
        """Send again if the connection drops, which is safe since no request changes a result."""
        deadline = time.monotonic() + timeout
        try:
            for _ in range(MOST_DROPS):
                if self._socket is None:
                    self._connect()
                wire.send(self._socket, frames)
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

    def close(self) -> None:
        if self._socket is not None:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close(0)
            self._socket = None

    def _connect(self) -> None:
        socket: Any = zmq.Context.instance().socket(zmq.DEALER)
        self._socket = socket
        socket.linger, socket.tcp_keepalive, socket.ipv6 = 0, 1, "[" in self.endpoint
        if self.endpoint.startswith("ipc"):
            socket.sndbuf = wire.IPC_BUFFER
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        address = f"inproc://apserver-{os.urandom(8).hex()}"
        self._monitor = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | _REFUSALS, address)
        self._watched = [(socket, int(zmq.POLLIN)), (self._monitor, int(zmq.POLLIN))]
        try:
            socket.connect(self.endpoint)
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
