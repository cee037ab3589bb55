"""`apserver serve`."""

import signal
from contextlib import closing
from functools import partial
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores
from apserver.errors import InputError
from apserver.server.ipi.address import parse_address
from apserver.server.stop import Stop


def serve(
    config: ConfigFile,
    ipi: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="unix:NAME or HOST:PORT of i-PI. May be repeated."),
    ] = None,
    cores: Cores = None,
    once: Annotated[bool, typer.Option("--once", help="Stop when the run ends.")] = False,
) -> None:
    """Serve forces until SIGINT or SIGTERM."""
    addresses = [parse_address(text) for text in ipi or []]
    if not addresses:
        raise InputError("there is nothing to serve. Add --ipi unix:NAME or --ipi HOST:PORT.")
    stop, loading = Stop(), True

    def on_signal(*_: object) -> None:
        stop.request()
        if loading:
            raise SystemExit(0)

    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)

    from apserver.loading import Setup
    from apserver.server.ipi.provider import provide
    from apserver.server.main import run_transports
    from apserver.server.service import Service

    with closing(Setup(config.expanduser(), cores)) as setup:
        loading = False
        service = Service(setup)
        transports = [partial(provide, address, service, stop, once) for address in addresses]
        run_transports(transports, service, stop)
