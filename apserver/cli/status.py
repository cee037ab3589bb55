"""`apserver status`."""

import json
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from apserver.accuracy.findings import AuditFigures


def status(
    endpoint: Annotated[
        str | None,
        typer.Argument(metavar="[ENDPOINT]", help="Default: this user's private socket."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="A client key.")] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", min=0)] = 3.0,
) -> None:
    """Show what a server is doing. Exits with 0 only if it answers."""
    from apserver_clients import Client

    with Client(endpoint, timeout=timeout, key=key) as client:
        report = client.status()
    print(json.dumps(report, indent=2) if as_json else _as_text(report))


def _as_text(report: dict[str, Any]) -> str:
    workers = ", ".join(
        f"{each['pid']}{'' if each['alive'] else ' (dead)'}" for each in report["workers"]
    )
    if hosts := {each["host"] for each in report["workers"] if "host" in each}:
        workers = f"{len(report['workers'])} MPI ranks on {', '.join(sorted(hosts))}"
    refused = report.get("refused_requests")
    busy = f"in a step for {report['busy_seconds']:.2f} s" if report["busy_seconds"] else "idle"
    lines = [
        f"apserver {report['version']}, up {report['uptime_seconds']:.0f} s, {busy}",
        f"models: {report['fast_model']} and {report['precise_model']}",
        f"workers: {workers}; {report['worker_replacements']} replaced",
        *([f"refused requests: {refused}"] if refused else []),
        *(f"problem: {problem}" for problem in report["problems"]),
    ]
    for each in report["simulations"]:
        per_atom = 1e6 * each["seconds_per_request"] / each["atoms"]
        lines += [
            f"\n{each['name']} [{each['id']}]",
            f"  {each['atoms']} atoms, precise share {each['precise_share']:.1%} "
            f"({each['fast']} fast, {each['mixed']} mixed, {each['precise']} precise)",
            f"  {each['requests']} requests; lately {each['requests_per_second']:.3g} a second, "
            f"{per_atom:.3g} µs an atom; idle {each['idle_seconds']:.0f} s",
        ]
        if whole := sum(each["phase_seconds"].values()):
            shares = (
                f"{phase} {seconds / whole:.0%}" for phase, seconds in each["phase_seconds"].items()
            )
            lines.append(f"  time by phase: {', '.join(shares)}")
        if (audit := each.get("audit")) and audit["latest"]:
            lines.append(f"  {msgspec.convert(audit['latest'], AuditFigures)}")
            lines += [f"  warning: {warning}" for warning in audit["warnings"]]
            lines += ["  stopped by the audit"] * audit["has_stopped"]
    return "\n".join(lines)
