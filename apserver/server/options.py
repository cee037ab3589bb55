"""How a server is reached and watched. None of it changes a result."""

from pathlib import Path
from typing import NamedTuple

from apserver.ipi.address import Address
from apserver.parallel.hangs import TIMEOUT


class Limits(NamedTuple):
    """What the ZeroMQ clients of one server may ask for."""

    message_megabytes: int = 1024  # 44 million atoms
    simulations: int = 256
    idle_seconds: float = 3600.0  # a Python client opens again by itself

    @property
    def message_bytes(self) -> int:
        return self.message_megabytes << 20


class ServerOptions(NamedTuple):
    """The options of `apserver serve`."""

    ipi: list[Address]
    zmq: list[str]
    once: bool
    keys: Path | None
    limits: Limits
    metrics: str | None
    snapshots: Path | None
    snapshot_every: int
    refused: Path | None = None  # None: beside the configuration
    record: Path | None = None
    pool: str = "local"
    worker_timeout: float = TIMEOUT
    only: str | None = None
