"""`apserver bench`."""

from contextlib import closing
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores


def bench(
    config: ConfigFile,
    cores: Cores = None,
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Steps to time. Default: 3 s of them.")
    ] = None,
) -> None:
    """Time the configured system by phase, and against all-ACE."""
    from apserver.setup.loading import Setup
    from apserver.workflows.bench import PHASES, time_all_precise, time_steps

    with closing(Setup(config.expanduser(), cores)) as setup:
        counts, used = setup.adaptive.counts, setup.engine.team.size
        timed, precise = time_steps(setup, steps), time_all_precise(setup, steps)
    per_atom, whole = 1e6 / sum(counts), sum(timed.phases.values())
    print(f"{sum(counts)} atoms, {counts.precise_share:.1%} need ACE, on {used} core(s)")
    print(f"{'phase':24}{'ms a step':>12}{'µs per atom':>14}{'share':>8}")

    def row(name: str, seconds: float) -> str:
        return f"{name:24}{1e3 * seconds:12.3f}{per_atom * seconds:14.3f}"

    for phase, seconds in timed.phases.items():
        print(f"{row(PHASES[phase], seconds)}{seconds / whole:8.1%}")
    print(row("whole step (median)", timed.seconds))
    print(row("all-ACE (median)", precise.seconds))
    print(f"speed-up over all-ACE: {precise.seconds / timed.seconds:.2f}")
    print(f"serial share, without a socket: {timed.serial_share:.2%}")
