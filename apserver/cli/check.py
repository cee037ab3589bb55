"""`apserver check`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import ConfigFile, Cores
from apserver.errors import InputError


def check(
    config: ConfigFile,
    frames: Annotated[
        Path | None,
        typer.Argument(metavar="[FRAMES]", help="Frames of a run. Default: the structure."),
    ] = None,
    temperature: Annotated[
        float | None, typer.Option(metavar="K", help="Make frames by heating the structure.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    cores: Cores = None,
) -> None:
    """Measure a set-up against all-ACE, and warn of what would spoil a run."""
    import msgspec

    from apserver.setup.loading import load_setup
    from apserver.workflows.bulk.dynamics import check_temperature
    from apserver.workflows.check.findings import Findings, as_text
    from apserver.workflows.check.run import check, frames_in, heated, without_running_warnings

    if temperature is not None:
        if frames:
            raise InputError(
                "--temperature makes frames, but FRAMES gives them. Drop one of the two."
            )
        check_temperature(temperature)
    findings = Findings()
    with without_running_warnings(), closing(load_setup(config, cores)) as setup:
        if frames:
            check(setup, frames_in(setup, frames.expanduser(), findings.warnings), findings)
        elif temperature:
            check(setup, heated(setup.adaptive, temperature), findings)
        else:
            check(setup, [setup.adaptive.structure], findings)
    print(
        msgspec.json.format(msgspec.json.encode(findings).decode())
        if as_json
        else as_text(findings)
    )
