"""`apserver eval`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores, Only


def evaluate(
    config: ConfigFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.extxyz", help="The file to write.")
    ],
    frames: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FRAMES]", help="Any structure file or trajectory. Default: the structure."
        ),
    ] = None,
    stresses: Annotated[
        bool, typer.Option("--stresses", help="Also write each atom's share of the stress.")
    ] = False,
    cores: Cores = None,
    only: Only = None,
) -> None:
    """Write energies, forces, stress, λ and d as extended XYZ."""
    from apserver.setup.loading import load_system
    from apserver.workflows.evaluate import evaluate_file

    with closing(load_system(config, cores, only)) as system:
        evaluate_file(system, frames and frames.expanduser(), output.expanduser(), stresses)
