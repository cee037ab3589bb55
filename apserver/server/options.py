"""How a server is reached and watched. None of it changes a result."""

from pathlib import Path
from typing import NamedTuple

from apserver.ipi.address import Address
from apserver.parallel.hangs import TIMEOUT
from apserver.server.zeromq.limits import Limits


class Options(NamedTuple):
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
