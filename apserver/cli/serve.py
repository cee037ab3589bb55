"""`apserver serve`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores, Only
from apserver.errors import InputError
from apserver.ipi.address import DEFAULT_PREFIX, parse_address
from apserver.parallel.hangs import TIMEOUT
from apserver.server.options import Limits, ServerOptions

_LIMITS = Limits()


class PoolKind(StrEnum):
    """The values of --pool."""

    LOCAL = "local"
    MPI = "mpi"


def serve(
    config: ConfigFile,
    ipi: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ADDRESS", help="unix:NAME, shm:NAME or HOST:PORT of i-PI. May be repeated."
        ),
    ] = None,
    zmq: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ENDPOINT",
            help="ipc://PATH or tcp://HOST:PORT. May be repeated. "
            "Without this and --ipi: a private socket.",
        ),
    ] = None,
    cores: Cores = None,
    once: Annotated[bool, typer.Option("--once", help="Stop when the i-PI run ends.")] = False,
    ipi_prefix: Annotated[
        str, typer.Option(metavar="PATH", help="i-PI's sockets_prefix.")
    ] = DEFAULT_PREFIX,
    keys: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Require the CURVE keys of apserver keygen."),
    ] = None,
    max_message_mb: Annotated[
        int, typer.Option(min=1, max=1 << 30, metavar="N", help="Of one ZeroMQ request.")
    ] = _LIMITS.message_megabytes,
    max_simulations: Annotated[
        int, typer.Option(min=1, metavar="N", help="Open at once.")
    ] = _LIMITS.simulations,
    max_idle: Annotated[
        float, typer.Option(min=0.1, metavar="SECONDS", help="Then a simulation is closed.")
    ] = _LIMITS.idle_seconds,
    metrics: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics.")
    ] = None,
    snapshots: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write extended XYZ with λ.")
    ] = None,
    snapshot_every: Annotated[
        int, typer.Option(min=1, metavar="N", help="Requests between snapshots.")
    ] = 1000,
    refused: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Where requests that have no answer are saved. "
            "Default: apserver-refused, beside CONFIG.",
        ),
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep a run record for apserver report.")
    ] = None,
    pool: Annotated[
        PoolKind, typer.Option(help="Work on this machine, or on all ranks of mpiexec.")
    ] = PoolKind.LOCAL,
    worker_timeout: Annotated[
        float,
        typer.Option(
            metavar="SECONDS", help="Without progress, after which a worker counts as hung."
        ),
    ] = TIMEOUT,
    only: Only = None,
) -> None:
    """Serve forces until SIGINT or SIGTERM."""
    if once and not ipi:
        raise InputError(
            "--once stops when an i-PI run ends, but there is no --ipi. Add it, or drop --once."
        )
    if keys and ipi and not zmq:
        raise InputError(
            "--keys protects --zmq only; i-PI has no authentication. Add --zmq, or drop --keys."
        )
    if not worker_timeout >= 0.1:
        raise InputError(f"--worker-timeout is {worker_timeout}. Give 0.1 seconds or more, or inf.")
    from apserver.server.main import run_server

    options = ServerOptions(
        ipi=[parse_address(text, ipi_prefix) for text in ipi or []],
        zmq=zmq or [],
        once=once,
        keys=keys and keys.expanduser(),
        limits=Limits(max_message_mb, max_simulations, max_idle),
        metrics=metrics,
        snapshots=snapshots and snapshots.expanduser(),
        snapshot_every=snapshot_every,
        refused=refused and refused.expanduser(),
        record=record and record.expanduser(),
        pool=pool,
        worker_timeout=worker_timeout,
        only=only,
    )
    run_server(config.expanduser(), cores, options)
