"""`apserver init`."""

from pathlib import Path
from typing import Annotated

import typer

from apserver.errors import InputError


def init(
    from_lammps: Annotated[
        Path, typer.Option(metavar="IN", help="A LAMMPS input with fix lambda/la/csp/apip.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="CONFIG", help="A new file.")
    ] = Path("apserver.toml"),
    var: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="As LAMMPS's -var. May be repeated."),
    ] = None,
) -> None:
    """Turn a LAMMPS APIP input into a configuration, and list what is not carried over."""
    from apserver.workflows.apip.convert import convert

    variables = {}
    for setting in var or []:
        name, equals, value = setting.partition("=")
        if not (name and equals):
            raise InputError(f"--var is {setting!r}. Give NAME=VALUE.")
        variables[name] = value
    for line in convert(from_lammps.expanduser(), output.expanduser(), variables):
        print(line)
