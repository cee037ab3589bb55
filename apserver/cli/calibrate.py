"""`apserver calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import Cores


def calibrate(
    structure: Annotated[
        Path, typer.Argument(metavar="STRUCTURE", help="The atoms that the run starts from.")
    ],
    precise: Annotated[str, typer.Option(metavar="FILE", help="The ACE potential.")],
    temperature: Annotated[float, typer.Option(metavar="K", help="Of the run.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Gets apserver.toml.")
    ],
    fast: Annotated[
        str | None, typer.Option(metavar="FILE", help="Keep this EAM instead of fitting one.")
    ] = None,
    lattice: Annotated[
        str | None, typer.Option(metavar="fcc|bcc", help="Default: found in the structure.")
    ] = None,
    lattice_constant: Annotated[
        float | None, typer.Option(metavar="Å", help="Default: found in the structure.")
    ] = None,
    cutoff: Annotated[
        float | None, typer.Option(metavar="Å", help="Of the fitted EAM. Shorter is faster.")
    ] = None,
    descriptor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="csp, moments, strain, species or FILE.py:CLASS. May be repeated. "
            "Default: csp, or moments if there are point defects.",
        ),
    ] = None,
    aggregate: Annotated[
        str | None, typer.Option(metavar="mean|halo", help="Default: what the defects need.")
    ] = None,
    radius: Annotated[
        float | None, typer.Option(metavar="Å", help="r_hi. Default: what the defects need.")
    ] = None,
    species: Annotated[
        str | None,
        typer.Option(
            metavar="He,H|none",
            help=(
                "Elements that stay precise and are not fitted. Default: those under 1% of the "
                "bulk."
            ),
        ),
    ] = None,
    types: Annotated[
        str | None, typer.Option(metavar="W,He", help="The elements of LAMMPS's types 1, 2, ...")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N")] = 0,
    cores: Cores = None,
) -> None:
    """Fit a fast model and a seam term to an ACE, and choose the thresholds."""
    from apserver.workflows.calibrate.output import CONFIG, PLOTS
    from apserver.workflows.calibrate.report import report_text
    from apserver.workflows.calibrate.request import Request
    from apserver.workflows.calibrate.run import calibrate

    def listed(text: str | None) -> list[str] | None:
        return None if text is None else [w for w in text.replace(",", " ").split() if w != "none"]

    request = Request(
        structure.expanduser(),
        precise,
        temperature,
        output.expanduser(),
        fast=fast,
        lattice=lattice and lattice.lower(),
        lattice_constant=lattice_constant,
        cutoff=cutoff,
        descriptors=tuple(descriptor or ()),
        aggregate=aggregate,
        radius=radius,
        species=listed(species),
        types=listed(types),
        seed=seed,
    )
    print(f"\n{report_text(calibrate(request, cores))}")
    print(f"\nThe set-up is {request.folder / CONFIG}; the plots are in {request.folder / PLOTS}.")
