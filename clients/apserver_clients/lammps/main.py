"""The command line of `apserver-lammps`."""

import argparse
import ctypes
import importlib.metadata
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from apserver_clients.client import Client
from apserver_clients.errors import ClientError
from apserver_clients.lammps.coupling import FIX_LINE, Coupling, Options
from apserver_clients.lammps.ranks import Ranks
from apserver_clients.lammps.script import Script


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="apserver-lammps",
        description=f"Run a LAMMPS input that has the line '{FIX_LINE}' with forces from apserver.",
        epilog="Other options, such as -var and -log, go to LAMMPS.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "-in", "-i", dest="input", type=Path, required=True, metavar="FILE", help="the LAMMPS input"
    )
    add("--server", metavar="ENDPOINT", help="default: this user's private socket")
    add("--elements", nargs="+", metavar="SYMBOL", help="of types 1, 2, ...; default: by mass")
    add("--reference", type=Path, metavar="FILE", help="the reference structure; written if absent")
    add("--timeout", type=float, default=300.0, metavar="SECONDS", help="a request; default: 300")
    add("--key", type=Path, metavar="FILE", help="a client key from apserver keygen")
    return parser


def main() -> None:
    given, for_lammps = _parser().parse_known_args()
    try:
        if {"-partition", "-p"} & set(for_lammps):
            raise ClientError(
                "-partition is not supported. Start one apserver-lammps for each replica."
            )
        client = Client(given.server, timeout=given.timeout, key=given.key)
        lammps = _start_lammps(for_lammps)
        ranks = Ranks(lammps)
    except ClientError as error:
        print(f"apserver-lammps: error: {error}", file=sys.stderr)
        sys.exit(2)
    name = "".join(filter(str.isprintable, f"LAMMPS {given.input.name}"))[:80]
    coupling = Coupling(lammps, ranks, client, Options(given.elements, given.reference, name))
    try:
        Script(lammps, coupling.execute).run(given.input)
        if not coupling.requests:
            raise ClientError(
                f"{given.input} never asked the server. Before a run, add: {FIX_LINE}"
            )
    except BaseException as error:  # LAMMPS raises plain Exception, and Ctrl-C must end every rank
        coupling.fail(error)
    client.close()
    lammps.finalize()


def _start_lammps(arguments: list[str]) -> Any:
    # The wheel's library needs the libmpi of the mpich wheel, which is on no search path.
    with suppress(importlib.metadata.PackageNotFoundError, StopIteration, OSError):
        files = importlib.metadata.files("mpich") or []
        library = next(file for file in files if file.name.startswith("libmpi.so."))
        ctypes.CDLL(str(library.locate()), ctypes.RTLD_GLOBAL)
    try:
        from lammps import lammps

        return lammps(cmdargs=arguments)
    except (ImportError, OSError) as error:
        raise ClientError(
            f"cannot load LAMMPS ({error}). Install it with: pip install 'lammps[mpi]'"
        ) from None
    except Exception as error:
        raise ClientError(f"LAMMPS does not start with the options {arguments}: {error}") from None
