"""The command line of `apserver-lammps`."""

import argparse
import os
import signal
import sys
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from apserver_clients.access import default_endpoint
from apserver_clients.channel import anchored
from apserver_clients.client import Client
from apserver_clients.errors import ClientError
from apserver_clients.lammps.building import built_plugin
from apserver_clients.lammps.commands import Commands
from apserver_clients.lammps.coupling import FIX_LINE, LAMBDA_FIX, Coupling, FixOptions
from apserver_clients.lammps.failing import fail, report
from apserver_clients.lammps.installed import LammpsBuild, end_lammps, start_lammps
from apserver_clients.lammps.ranks import LammpsRanks
from apserver_clients.lammps.script import Script, needs_no_help
from apserver_clients.lammps.source import ForceSource


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="apserver-lammps",
        description="Run a LAMMPS input with forces from apserver. In place of its pair lines it "
        "has 'pair_style apserver' and, with its elements, 'pair_coeff * * Ni Al'.",
        epilog="Other options, such as -var, -log and -partition, go to LAMMPS.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("-in", "-i", dest="input", type=Path, metavar="FILE", help="the LAMMPS input")
    add("--config", type=Path, metavar="FILE", help="load it for this run alone")
    add("--cores", type=int, metavar="N", help="with --config, the most of a rank; default: all")
    parts = "fast", "precise", "correction"
    add("--only", choices=parts, help="with --config, one model for every atom, or mix less fast")
    add("--server", metavar="ENDPOINT", help="default: this user's private socket")
    add("--elements", nargs="+", metavar="SYMBOL", help="for fix apserver; default: by mass")
    add("--reference", type=Path, metavar="FILE", help="the reference structure; written if absent")
    add("--timeout", type=float, default=300.0, metavar="SECONDS", help="a request; default: 300")
    add("--key", type=Path, metavar="FILE", help="a client key from apserver keygen")
    add(
        "--build-plugin",
        nargs="?",
        const="",
        metavar="LMP",
        help="run nothing, but build the pair style for that lmp, or for Python's lammps module, "
        "and print its path",
    )
    add("--headers", type=Path, metavar="FOLDER", help="LAMMPS's src, to build the pair style with")
    return parser


def main() -> None:
    given, for_lammps = (parser := _parser()).parse_known_args()
    if given.input is None and given.build_plugin is None:
        parser.error("the following arguments are required: -in/-i")
    try:
        if given.build_plugin is not None:
            print(_plugin_for(given.build_plugin, given.headers))
            return
        _check(given)
        if {"-partition", "-p"} & set(for_lammps):
            for_lammps += ["-in", str(given.input)]  # LAMMPS insists, though it will not read it
        lammps = start_lammps(for_lammps)
        ranks = LammpsRanks(lammps)
    except ClientError as error:
        sys.exit(report(error))
    with ExitStack() as stack:
        try:
            source = ForceSource(given, ranks, stack)
            _run(given, for_lammps, lammps, source)
            ranks.meet()  # another partition may still need the server
        except BaseException as error:  # LAMMPS raises plain Exception; Ctrl-C must end every rank
            fail(lammps, ranks, error)
        lammps.close()  # while the server is there to hear that the simulation has ended
    end_lammps(lammps)


def _plugin_for(program: str, headers: Path | None) -> Path:
    if program:
        return built_plugin(LammpsBuild.of_program(program), headers)
    lammps = start_lammps(["-screen", "none", "-log", "none"])
    build = LammpsBuild.of_instance(lammps)
    lammps.close()
    end_lammps(lammps)
    return built_plugin(build, headers)


def _check(given: argparse.Namespace) -> None:
    if given.config and (given.server or given.key):
        raise ClientError("--config starts a private server. Drop it, or --server and --key.")
    if given.cores is not None and not given.config:
        raise ClientError("--cores is for the server of --config. Give it to apserver serve.")
    if given.only and not given.config:
        raise ClientError("--only is for the server of --config. Give it to apserver serve.")
    if not given.timeout > 0:
        raise ClientError(f"--timeout is {given.timeout:g}. Give seconds above 0.")
    if given.config:
        os.environ.pop("APSERVER_KEY", None)  # it is for another server
    for name in "config", "reference", "key", "headers":  # to outlast `shell cd`
        if path := getattr(given, name):
            setattr(given, name, path.expanduser().absolute())
    given.server = given.server and anchored(given.server)


def _run(
    given: argparse.Namespace, for_lammps: list[str], lammps: Any, source: ForceSource
) -> None:
    name, ranks = "".join(filter(str.isprintable, f"LAMMPS {given.input.name}"))[:80], source.ranks

    @cache
    def load_plugin() -> None:
        _load_plugin(lammps, given.elements, given.headers)
        _leave_defaults(given, source.for_pair_style(), name)

    @cache
    def connect() -> Client:
        return Client(source.endpoint(), timeout=given.timeout, key=given.key)

    if needs_no_help(given.input):
        load_plugin()
        lammps.file(str(given.input))
        return
    coupling = Coupling(lammps, ranks, connect, FixOptions(given.elements, given.reference, name))
    commands = Commands(lammps, ranks, coupling, load_plugin)
    commands.wants_lambda = any(LAMBDA_FIX in word for word in for_lammps)
    Script(lammps, commands.execute).run(given.input)
    if not coupling.requests and not commands.has_used_pair_style:
        raise ClientError(
            f"{given.input} never asked the server. Before a run, add pair_style apserver and its "
            f"pair_coeff, or: {FIX_LINE}"
        )
    if connect.cache_info().currsize:
        connect().close()


def _leave_defaults(given: argparse.Namespace, server: str | None, name: str) -> None:
    """The pair style reads these. They also reach a copy of it that LAMMPS has loaded itself."""
    defaults = {
        "SERVER": server,
        "DEFAULT_SERVER": None if server else default_endpoint(),
        "TIMEOUT": given.timeout,
        "REFERENCE": given.reference,
        "NAME": name,
    }
    for key, value in defaults.items():
        os.environ[f"APSERVER_LAMMPS_{key}"] = str(value or "")
    if given.key:
        os.environ["APSERVER_KEY"] = str(given.key)


def _load_plugin(lammps: Any, elements: list[str] | None, headers: Path | None) -> None:
    if elements:
        raise ClientError("--elements is for fix apserver. Name the elements in pair_coeff.")
    # Python would hear of Ctrl-C only when the run has ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if lammps.has_style("pair", "apserver"):  # from LAMMPS_PLUGIN_PATH
        return
    if not lammps.has_package("PLUGIN"):
        raise ClientError(
            "pair_style apserver needs a LAMMPS with the PLUGIN package. "
            "Install one with: pip install --upgrade 'lammps[mpi]'"
        )
    plugin = built_plugin(LammpsBuild.of_instance(lammps), headers)
    lammps.command(f'plugin load """{plugin}"""')
    if not lammps.has_style("pair", "apserver"):
        raise ClientError(f"LAMMPS cannot load {plugin}. Remove it, and it will be built again.")
