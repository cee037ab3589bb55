"""`apserver keygen`."""

from pathlib import Path
from typing import Annotated

import typer


def keygen(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Made if it is absent.")],
    client: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A client to add. May be repeated.")
    ] = None,
) -> None:
    """Make CURVE keys, for serving other machines."""
    from apserver.server.zeromq.keys import make_keys

    for path in make_keys(folder.expanduser(), client or ["client"]):
        print(f"wrote {path}")
    print(f"Serve with --keys {folder}. Give each client its own file, as --key or $APSERVER_KEY.")
