"""`apserver report`."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The file of `serve --record`.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: RUN, ending in .html."),
    ] = None,
    ipi_output: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="i-PI's properties, for the conserved quantity."),
    ] = None,
) -> None:
    """Make one self-contained HTML page from a server's run record."""
    from apserver.report.page import write_report

    run = run.expanduser()
    output = output.expanduser() if output else run.parent / f"{run.stem}.html"
    write_report(run, ipi_output and ipi_output.expanduser(), output)
    typer.echo(f"wrote {output}", err=True)
