"""LAMMPS's MPI ranks, of which only the first of each partition talks to the server."""

import os
import socket
import sys
import time
from collections.abc import Callable
from typing import Any, NoReturn

from apserver_clients.errors import ClientError
from apserver_clients.launcher import let_output_arrive, mismatch, shadow_warning


class LammpsRanks:
    """The MPI ranks of one LAMMPS partition."""

    def __init__(self, lammps: Any) -> None:
        self.is_first = lammps.extract_setting("world_rank") == 0
        self.count = lammps.extract_setting("universe_size")
        self.has_partitions = self.count > lammps.extract_setting("world_size")
        self._world: Any = None
        if problem := mismatch(self.count):  # separate runs may be what the user wants
            _warn(f"each process runs the whole input by itself: {problem}")
        if self.count > 1:
            try:
                from mpi4py import MPI
            except ImportError:
                raise ClientError(
                    "several ranks need mpi4py. Install it with: pip install mpi4py"
                ) from None
            self._world = MPI.COMM_WORLD
            if self._world.rank == 0 and (warning := shadow_warning()):
                _warn(warning)

    def gather(self, part: Any) -> list[Any]:
        """Return every rank's part on the first rank, and nothing on the others."""
        return [part] if self._world is None else self._world.gather(part) or []

    def scatter(self, parts: list[Any]) -> Any:
        if self._world is None:
            return parts[0]
        self.meet(0 if self.is_first else 1e-4)
        return self._world.scatter(parts if self.is_first else None)

    def once_a_host(self, make: Callable[[], str]) -> str:
        """Call `make` on one rank of each host that has a first rank, and share what it returns."""
        if self._world is None:
            return make()
        hosts = self._world.allgather(socket.gethostname() if self.is_first else None)
        maker = hosts.index(hosts[self._world.rank]) if self.is_first else 0
        made = make() if maker == self._world.rank else None
        self.meet()
        return str(self._world.allgather(made)[maker])

    def meet(self, pause: float = 0.01) -> None:
        """MPI would spin for as long as the server works, on cores that it may need."""
        arrived = None if self._world is None else self._world.Ibarrier()
        while arrived is not None and not arrived.Test():
            time.sleep(pause)

    def abort(self, status: int) -> NoReturn:
        """End every rank now. LAMMPS would ignore an exception and go on with old forces."""
        sys.stdout.flush()
        sys.stderr.flush()
        if self._world is not None:
            let_output_arrive()
            self._world.Abort(status)
        os._exit(status)


def _warn(text: str) -> None:
    print(f"apserver-lammps: warning: {text}", file=sys.stderr, flush=True)
