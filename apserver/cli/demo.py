"""`apserver demo`."""

from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import Cores


def demo(
    folder: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="A new folder. Default: apserver-demo."
        ),
    ] = None,
    steps: Annotated[int, typer.Option(min=20, metavar="N", help="Steps of 1 fs.")] = 500,
    cores: Cores = None,
) -> None:
    """Run NVE on a copper slab with the real i-PI, and report how it went."""
    from apserver.workflows.demo.run import run_demo

    run_demo(folder, steps, cores)
