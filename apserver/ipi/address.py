"""Where an i-PI integrator listens."""

import logging
import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, field

from apserver.errors import InputError
from apserver.ipi.sockets import LOOPBACKS, check_length, is_port

log = logging.getLogger(__name__)

DEFAULT_PREFIX = "/tmp/ipi_"
CONNECT_SECONDS = 5.0
STALE_SECONDS = 2.0  # far longer than i-PI takes between making its socket and listening


@dataclass(frozen=True)
class Address:
    """The unix socket or the TCP port of an i-PI integrator."""

    text: str  # as the user wrote it
    path: str = ""
    host: str = ""
    port: int = 0
    shared_memory: bool = False
    _reported: set[int] = field(
        default_factory=set, compare=False, repr=False
    )  # stale files, by time

    def __str__(self) -> str:
        return f"{self.text} ({self.path})" if self.path else self.text

    def connect(self) -> socket.socket | None:
        """Return a connection, or None if no one listens yet."""
        try:
            return self._connect_unix() if self.path else self._connect_tcp()
        except PermissionError:
            raise InputError(
                f"no permission to connect to {self}. Run i-PI as the same user."
            ) from None
        except socket.gaierror as error:
            if error.errno != socket.EAI_NONAME:
                return None
            raise InputError(f"the host of --ipi {self} is unknown. Check its name.") from None
        except OSError as error:
            if self.path and isinstance(error, ConnectionRefusedError):
                self._report_if_stale()
            return None

    def _report_if_stale(self) -> None:
        """A killed i-PI leaves its socket file, which is not ours to remove."""
        with suppress(OSError):
            made = os.lstat(self.path).st_mtime_ns
            if time.time() - made / 1e9 > STALE_SECONDS and made not in self._reported:
                self._reported.add(made)
                log.warning(
                    "%s exists, but nothing listens on it. If an earlier run left it, delete it: "
                    "i-PI cannot start while it is there.",
                    self.path,
                )

    def _connect_unix(self) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.settimeout(CONNECT_SECONDS)
            connection.connect(self.path)
        except OSError:
            connection.close()
            raise
        connection.settimeout(None)
        return connection

    def _connect_tcp(self) -> socket.socket | None:
        """For localhost, try both kinds of address, whichever the hosts file lists."""
        *others, last = LOOPBACKS if self.host.lower() == "localhost" else (self.host,)
        for host in others:
            with suppress(OSError):
                if connection := self._connect_to(host):
                    return connection
        return self._connect_to(last)

    def _connect_to(self, host: str) -> socket.socket | None:
        connection = socket.create_connection((host, self.port), CONNECT_SECONDS)
        # Retrying on loopback can pick the wanted port as its own, and would then block i-PI.
        if connection.getsockname() == connection.getpeername():
            connection.close()
            return None
        connection.settimeout(None)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        return connection


def parse_address(text: str, prefix: str = DEFAULT_PREFIX, name: str = "--ipi") -> Address:
    kind, _, rest = text.partition(":")
    if kind in ("unix", "shm") and rest:
        prefix = os.path.expanduser(prefix)
        is_whole_path = os.path.isabs(rest) and rest.startswith(prefix)
        check_length(path := rest if is_whole_path else prefix + rest)
        return Address(text, path=path, shared_memory=kind == "shm")
    host, _, port = text.rpartition(":")
    if not (_is_host(host.strip("[]")) and is_port(port)):
        raise InputError(
            f"{name} is {text!r}. Give unix:NAME, with the address that the other side uses, or "
            "HOST:PORT, with a port from 1 to 65535."
        )
    return Address(text, host=host.strip("[]"), port=int(port))


def _is_host(host: str) -> bool:
    try:
        return bool(host.encode("idna")) and not set(host) & set("/ \0")
    except UnicodeError:
        return False
