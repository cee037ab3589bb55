"""What a client holds in one process: a connection, and a simulation on the server."""

from contextlib import suppress

from apserver_clients import wire
from apserver_clients.channel import Connection
from apserver_clients.errors import ClientError
from apserver_clients.process import this_process

CLOSE_SECONDS = 1.0


class Simulation:
    """A connection of one process, with the simulation that it has opened."""

    def __init__(self, channel: Connection) -> None:
        self.channel = channel
        self.key: str | None = None  # the server's id for it, while it is open
        self._process = this_process()

    @property
    def is_inherited(self) -> bool:
        """If so it is a parent's, and must be neither used nor closed."""
        return self._process != this_process()

    def end(self, key: str | None) -> None:
        if key is not None:
            with suppress(ClientError):  # a server that has gone holds nothing
                self.channel.ask(_closing(key), CLOSE_SECONDS)

    def abandon(self) -> None:
        """End it for a client that no one has closed."""
        if not self.is_inherited:
            self.channel.leave(_closing(self.key) if self.key else None, CLOSE_SECONDS)


def _closing(key: str) -> list[object]:
    return wire.encode({"op": "close", "simulation": key})
