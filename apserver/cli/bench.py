"""`apserver bench`."""

from contextlib import closing
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores, Only


def bench(
    config: ConfigFile,
    cores: Cores = None,
    steps: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Steps to time. Default: 3 s of them.")
    ] = None,
    only: Only = None,
) -> None:
    """Time the configured system by phase, and against the precise model alone."""
    from apserver.setup.loading import load_system
    from apserver.workflows.bench import PHASES, cost_of_run, time_all_precise, time_steps

    with closing(load_system(config, cores, only)) as system:
        counts, used = system.run.counts, (engine := system.setup.engine).team.size
        timed = time_steps(system.mixture, steps, is_correction=only == "correction")
        precise = None if only else time_all_precise(system, steps)
        cost = cost_of_run(system, timed.seconds)
        kind, fast_kind = engine.precise.kind, engine.fast.kind
    per_atom, whole = 1e6 / sum(counts), sum(timed.phases.values())
    print(f"{sum(counts)} atoms, {counts.precise_share:.1%} need {kind}, on {used} core(s)")
    print(f"{'phase':24}{'ms a step':>12}{'µs per atom':>14}{'share':>8}")

    def row(name: str, seconds: float) -> str:
        return f"{name:24}{1e3 * seconds:12.3f}{per_atom * seconds:14.3f}"

    for phase, seconds in timed.phases.items():
        name = PHASES[phase].format(fast=fast_kind, precise=kind)
        print(f"{row(name, seconds)}{seconds / whole:8.1%}")
    print(row("whole step (median)", timed.seconds))
    if precise is not None:
        print(
            row(f"all-{kind} ({'estimate' if precise.is_estimate else 'median'})", precise.seconds)
        )
        print(f"speed-up over all-{kind}: {precise.seconds / timed.seconds:.2f}")
    print(f"serial share, without a socket: {timed.serial_share:.2%}")
    print(cost)
