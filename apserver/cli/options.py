"""Arguments that several commands take."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Part(StrEnum):
    """The values of --only."""

    FAST = "fast"
    PRECISE = "precise"
    CORRECTION = "correction"


Only = Annotated[
    Part | None,
    typer.Option(
        help="Use this model for every atom, as in a reference run. "
        "The correction is the mixed potential less the fast model alone."
    ),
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
