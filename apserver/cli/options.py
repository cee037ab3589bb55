"""Arguments that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The apserver.toml file.")]
Cores = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Most threads and workers that are busy at once. Default: the CPU affinity, "
        "within any cgroup quota.",
    ),
]
