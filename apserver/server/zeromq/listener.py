"""Bind the ZeroMQ socket, and decide who may connect."""

import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq

from apserver.errors import InputError
from apserver.ipi.sockets import claiming, is_loopback, is_port, listening_addresses
from apserver.server.zeromq.keys import SERVER, allowed_keys
from apserver_clients.access import read_keys
from apserver_clients.wire import IPC_BUFFER

log = logging.getLogger(__name__)

DOMAIN = "apserver"
LINGER_MILLISECONDS = 2000  # for the last replies of a stopping server


class Listener:
    """The bound ZeroMQ socket, with its list of allowed keys."""

    def __init__(self, endpoints: list[str], keys: Path | None, largest_message: int) -> None:
        self.endpoints, self._keys = endpoints, keys
        self._paths: list[str] = []
        self.addresses: list[str | tuple[str, int]] = []  # as getsockname gives them
        self._guard: Any = None
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.ROUTER)
        self.socket.maxmsgsize, self.socket.tcp_keepalive = largest_message, 1
        try:
            if keys is not None:
                self._require_keys(keys)
            for endpoint in endpoints:
                self._bind(endpoint)
        except BaseException:
            self.close()
            raise

    def callback(self, _domain: str, key: bytes) -> bool:
        """Called for each new connection. The list is read again, so that edits count at once."""
        try:
            allowed = self._keys is not None and key in allowed_keys(self._keys)
        except InputError as error:
            log.error("%s", error)
            return False
        if not allowed:
            log.warning("refused a client whose key is not allowed")
        return allowed

    def close(self) -> None:
        self.socket.close(LINGER_MILLISECONDS)
        if self._guard is not None:
            self._guard.stop()
        self._context.term()
        for path in self._paths:
            with suppress(OSError):
                os.unlink(path)

    def _require_keys(self, folder: Path) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        (secret,) = read_keys(folder / SERVER, "secret")
        allowed_keys(folder)
        self._guard = ThreadAuthenticator(self._context)
        self._guard.start()
        self._guard.configure_curve_callback(DOMAIN, self)
        self.socket.zap_domain, self.socket.zap_enforce_domain = DOMAIN.encode(), True
        self.socket.curve_secretkey, self.socket.curve_server = secret, True

    def _bind(self, endpoint: str) -> None:
        scheme, _, place = endpoint.partition("://")
        host, _, port = place.rpartition(":")
        try:
            # An abstract socket (@name) has no permissions, and * picks a name that no one knows.
            if scheme == "ipc" and place and place[0] not in "@*":
                self.socket.sndbuf = IPC_BUFFER
                with claiming(place):
                    self.socket.bind(endpoint)
                self._paths.append(os.path.abspath(place))
                self.addresses.append(place)
            elif scheme == "tcp" and host and is_port(port):
                hosts = ["0.0.0.0"] if host == "*" else listening_addresses(host)
                if self._keys is None and not all(map(is_loopback, hosts)):
                    raise InputError(
                        f"--zmq {endpoint} could be reached from other machines, which needs CURVE "
                        "keys. Run `apserver keygen FOLDER` and add --keys FOLDER, or use tcp://127.0.0.1."
                    )
                for numeric in hosts:
                    self.socket.ipv6, self.socket.sndbuf = ":" in numeric, -1
                    self.socket.bind(
                        f"tcp://[{numeric}]:{port}" if ":" in numeric else f"tcp://{numeric}:{port}"
                    )
                    self.addresses.append((numeric, int(port)))
            else:
                raise InputError(f"--zmq is {endpoint!r}. Give ipc://PATH or tcp://HOST:PORT.")
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {endpoint}: {error.strerror}. Choose another."
            ) from None
