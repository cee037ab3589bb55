"""What the ZeroMQ clients of one server may ask for."""

from typing import NamedTuple


class Limits(NamedTuple):
    message_megabytes: int = 1024  # 44 million atoms
    simulations: int = 256
    idle_seconds: float = 3600.0  # a Python client opens again by itself

    @property
    def message_bytes(self) -> int:
        return self.message_megabytes << 20
