"""Where an i-PI integrator listens."""

import socket
from dataclasses import dataclass

from apserver.errors import InputError
from apserver.sockets import check_length, is_port

DEFAULT_PREFIX = "/tmp/ipi_"
CONNECT_SECONDS = 5.0


@dataclass(frozen=True)
class Address:
    text: str  # as the user wrote it
    path: str = ""
    host: str = ""
    port: int = 0
    shared_memory: bool = False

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
        except OSError:
            return None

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
        connection = socket.create_connection((self.host, self.port), CONNECT_SECONDS)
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
        check_length(prefix + rest)
        return Address(text, path=prefix + rest, shared_memory=kind == "shm")
    host, _, port = text.rpartition(":")
    if not (host and is_port(port)):
        raise InputError(
            f"{name} is {text!r}. Give unix:NAME, with the address that the other side uses, or "
            "HOST:PORT, with a port from 1 to 65535."
        )
    return Address(text, host=host.strip("[]"), port=int(port))
