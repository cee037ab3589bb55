"""Arguments that several commands take."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Role(StrEnum):
    """The values of --only."""

    FAST = "fast"
    PRECISE = "precise"


Only = Annotated[
    Role | None, typer.Option(help="Use this model for every atom, as in a reference run.")
]
ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The apserver.toml file.")]
Cores = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Most threads and workers that are busy at once. Default: the CPU affinity, "
        "within any cgroup quota.",
    ),
]
