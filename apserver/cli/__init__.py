"""The `apserver` command. Commands import what they need when they run, so --help is quick."""

import os
import signal
import sys
from typing import Annotated

import typer

from apserver.cli.bench import bench
from apserver.cli.calibrate import calibrate
from apserver.cli.check import check
from apserver.cli.demo import demo
from apserver.cli.eval import evaluate
from apserver.cli.init import init
from apserver.cli.keygen import keygen
from apserver.cli.report import report
from apserver.cli.serve import serve
from apserver.cli.status import status
from apserver.errors import ApserverError, InputError, is_out_of_memory, out_of_memory
from apserver.runtime.cores import ONE_THREAD_EACH
from apserver.runtime.process import keep_freed_memory, skip_last_collection, start_log

app = typer.Typer(
    help="A force server that gives defects a precise potential, and the bulk a fast one.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command("init")(init)
app.command("calibrate")(calibrate)
app.command("check")(check)
app.command("serve")(serve)
app.command("status")(status)
app.command("report")(report)
app.command("keygen")(keygen)
app.command("eval")(evaluate)
app.command("bench")(bench)
app.command("demo")(demo)


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        from importlib.metadata import version

        print(f"apserver {version('apserver')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Typer takes the options of `apserver` itself from this signature."""


def main() -> None:
    os.environ.update(ONE_THREAD_EACH)
    keep_freed_memory()
    skip_last_collection()
    start_log()
    # So that what a command has begun is cleared away. `serve` has its own way to stop.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="apserver")
    except Exception as error:
        if is_out_of_memory(error):
            print(f"error: {out_of_memory(error)}", file=sys.stderr)
            sys.exit(1)
        if (status := _exit_status(error)) is None:
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(status)


def _exit_status(error: Exception) -> int | None:
    """Return None for a fault of ours, which deserves its traceback."""
    from apserver_clients import ClientError

    if isinstance(error, InputError) or type(error) is ClientError:
        return 2
    return 1 if isinstance(error, ApserverError | ClientError) else None
