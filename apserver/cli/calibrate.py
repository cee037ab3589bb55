"""`apserver calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from apserver.cli.options import Cores


def calibrate(
    structure: Annotated[
        Path, typer.Argument(metavar="STRUCTURE", help="The atoms that the run starts from.")
    ],
    precise: Annotated[
        str,
        typer.Option(
            metavar="FILE", help="The precise potential, or a published name like 7net-0."
        ),
    ],
    temperature: Annotated[float, typer.Option(metavar="K", help="Of the run.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Gets apserver.toml.")
    ],
    fast_model: Annotated[
        str | None,
        typer.Option(
            metavar="triplets|eam",
            help="Default: triplets. eam is the paper's method, for fcc and bcc.",
        ),
    ] = None,
    frames: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Frames of your own to fit as well.")
    ] = None,
    fast: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Keep this fast model instead of fitting one."),
    ] = None,
    lattice: Annotated[
        str | None, typer.Option(metavar="fcc|bcc", help="Default: found in the structure.")
    ] = None,
    lattice_constant: Annotated[
        float | None, typer.Option(metavar="Å", help="Default: found in the structure.")
    ] = None,
    cutoff: Annotated[
        float | None, typer.Option(metavar="Å", help="Of the fitted model. Shorter is faster.")
    ] = None,
    descriptor: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Default: novelty. csp, moments, strain, species or FILE.py:CLASS choose the "
            "paper's method, and may be repeated.",
        ),
    ] = None,
    aggregate: Annotated[
        str | None,
        typer.Option(
            metavar="peak|mean|halo", help="Default: peak. The others choose the paper's method."
        ),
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
    head: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of a network that has several.")
    ] = None,
    device: Annotated[str, typer.Option(metavar="cpu|cuda|cuda:N", help="Of a network.")] = "cpu",
    dtype: Annotated[
        str, typer.Option(metavar="float64|float32", help="Of a network.")
    ] = "float64",
    memory: Annotated[float, typer.Option(metavar="GB", help="For one job of a network.")] = 2.0,
    no_eam: Annotated[
        bool, typer.Option("--no-eam", help="Fit no EAM for plain LAMMPS beside the set-up.")
    ] = False,
    precise_surfaces: Annotated[
        bool, typer.Option("--precise-surfaces", help="Keep even common flat surfaces precise.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, metavar="N")] = 0,
    cores: Cores = None,
) -> None:
    """Fit a fast model to a precise one, and choose which atoms get which."""
    from apserver.models.options import ModelOptions
    from apserver.runtime.progress import Progress
    from apserver.workflows.calibrate.output import CONFIG, PLOTS
    from apserver.workflows.calibrate.report import report_text
    from apserver.workflows.calibrate.request import CalibrationRequest
    from apserver.workflows.calibrate.run import calibrate
    from apserver.workflows.calibrate.starters import how_to_run

    def listed(text: str | None) -> list[str] | None:
        return None if text is None else [w for w in text.replace(",", " ").split() if w != "none"]

    request = CalibrationRequest(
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
        fast_model=fast_model and fast_model.lower(),
        frames=frames and frames.expanduser(),
        options=ModelOptions(head=head, device=device, dtype=dtype, memory=memory),
        adds_eam=not no_eam,
        learns_surfaces=not precise_surfaces,
    )
    with Progress() as progress:
        report, commands = calibrate(request, cores, progress)
    print(f"\n{report_text(report)}")
    print(f"\nThe set-up is {request.folder / CONFIG}; the plots are in {request.folder / PLOTS}.")
    if commands:
        print(how_to_run(request.folder, commands))
