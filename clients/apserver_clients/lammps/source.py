"""Where the forces come from: a running server, a private one, or LAMMPS's own ranks."""

import argparse
import ctypes
import importlib
import importlib.util
from contextlib import ExitStack
from typing import Any

from apserver_clients.errors import ClientError
from apserver_clients.lammps.failing import report
from apserver_clients.lammps.own_server import OwnServer
from apserver_clients.lammps.ranks import LammpsRanks

NO_SERVER = "ipc://@the-ranks-of-lammps"  # it contradicts any that an input names


class ForceSource:
    """Where the forces come from. Every rank calls each method."""

    def __init__(self, given: argparse.Namespace, ranks: LammpsRanks, stack: ExitStack) -> None:
        self._given, self.ranks, self._stack = given, ranks, stack
        self._endpoint: str | None = given.server
        self._host: Any = None
        if not given.config:
            return
        if importlib.util.find_spec("apserver") is None:
            raise ClientError(
                "--config needs the package apserver, but only its clients are installed. "
                "Install it, or start a server elsewhere and give --server."
            )
        if ranks.count > 1 and not ranks.has_partitions:
            module = importlib.import_module("apserver.server.lammps.host")
            self._host = module.host_for(given.config, given.cores, given.only)
        if self._host is None:
            self.endpoint()

    def endpoint(self) -> str | None:
        """Return that of the server, or None for the user's private socket."""
        if self._given.config and self._endpoint is None:
            self._endpoint = self.ranks.once_a_host(self._start_server)
        return self._endpoint

    def for_pair_style(self) -> str | None:
        """Call it when the plugin is loaded. Return the endpoint that the pair style is to use."""
        if self._host is None:
            return self.endpoint()
        try:
            ctypes.CDLL(None).apserver_set_host(self._host.callback)
        except AttributeError:
            raise ClientError(
                "the plugin in LAMMPS_PLUGIN_PATH is of an older apserver. Build it again, or "
                "unset that variable."
            ) from None
        self._host.load()
        return NO_SERVER

    def _start_server(self) -> str:
        server = OwnServer(self._given.config, self._given.cores, self._given.only)
        self._stack.callback(server.close)
        server.wait_until_ready()
        server.watch(lambda error: self.ranks.abort(report(error)))
        return server.endpoint
