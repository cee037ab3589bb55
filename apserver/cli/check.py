"""`apserver check`."""

from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores


def check(
    config: ConfigFile,
    frames: Annotated[
        Path | None,
        typer.Argument(metavar="[FRAMES]", help="Frames of a run. Default: the structure."),
    ] = None,
    temperature: Annotated[
        float | None,
        typer.Option(
            metavar="K",
            help="That of FRAMES, for the free energy. Without them, heat the structure.",
        ),
    ] = None,
    probes: Annotated[
        bool,
        typer.Option(help="Try a vacancy, phonons, slip, strain and heat in the perfect crystal."),
    ] = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    cores: Cores = None,
) -> None:
    """Measure a set-up against its precise model, and warn of what would spoil a run."""
    import msgspec

    from apserver.accuracy.findings import Findings, as_text
    from apserver.formats.structure import Structure
    from apserver.runtime.progress import Progress
    from apserver.setup.loading import load_system
    from apserver.workflows.bulk.dynamics import check_temperature
    from apserver.workflows.check.run import (
        add_error_bars,
        add_probes,
        check,
        frames_in,
        heated,
        without_running_warnings,
    )

    if temperature is not None:
        check_temperature(temperature)
    findings = Findings()
    with (
        without_running_warnings(),
        closing(load_system(config, cores)) as system,
        Progress() as progress,
    ):
        given: Iterable[Structure] = [system.structure]
        if frames:
            given = frames_in(system, frames.expanduser(), findings.warnings)
        elif temperature:
            progress.show("heating the structure")
            given = heated(system.mixture, temperature)
        check(
            system,
            progress.counted(given, "comparing frame"),
            findings,
            advice := system.setup.inputs.advice,
        )
        if frames:
            progress.show("finding the error of the result")
            add_error_bars(system, frames.expanduser(), temperature, findings)
        if probes:
            progress.show("trying a vacancy, phonons, slip, strain and heat")
            add_probes(system, findings, advice, temperature)
    print(
        msgspec.json.format(msgspec.json.encode(findings).decode())
        if as_json
        else as_text(findings)
    )
