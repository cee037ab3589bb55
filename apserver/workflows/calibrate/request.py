"""What a user asks of `apserver calibrate`, and the bulk that it comes down to."""

from pathlib import Path
from typing import NamedTuple

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.crystals import CUBIC
from apserver.models.options import ModelOptions, option_problems
from apserver.runtime.arrays import Floats
from apserver.switching.settings import AGGREGATES, BUILT_IN, LARGEST_RADIUS, LATTICE_CONSTANTS
from apserver.workflows.bulk.dynamics import check_temperature

SOLUTE = 0.01  # share of the bulk's atoms, below which an element is not fitted
LONGEST_CUTOFF = 12.0  # Å


class CalibrationRequest(NamedTuple):
    """The arguments of `apserver calibrate`."""

    structure: Path
    precise: str
    temperature: float
    folder: Path
    fast: str | None = None
    lattice: str | None = None
    lattice_constant: float | None = None
    cutoff: float | None = None
    descriptors: tuple[str, ...] = ()
    aggregate: str | None = None
    radius: float | None = None
    species: list[str] | None = None
    types: list[str] | None = None
    seed: int = 0
    fast_model: str | None = None
    frames: Path | None = None
    options: ModelOptions | None = None  # of the precise model
    adds_eam: bool = True  # beside triplets, where the bulk is fcc or bcc
    runs_probes: bool = True
    learns_surfaces: bool = True

    @property
    def paper_options(self) -> list[str]:
        """Those that ask for a part of the paper's method."""
        given = [f"--descriptor {name}" for name in self.descriptors if name != "novelty"]
        given += [f"--aggregate {self.aggregate}"] if self.aggregate in ("mean", "halo") else []
        given += ["--fast-model eam"] if self.fast_model == "eam" else []
        return given + (["--fast"] if self.fast else [])

    @property
    def is_paper(self) -> bool:
        return bool(self.paper_options)


def check_request(request: CalibrationRequest) -> None:
    check_temperature(request.temperature)
    for problem in option_problems(request.options or ModelOptions(), "--"):
        raise InputError(problem)
    for flag, value, choices in (
        ("lattice", request.lattice, tuple(CUBIC)),
        ("aggregate", request.aggregate, AGGREGATES),
        ("fast-model", request.fast_model, ("triplets", "eam")),
        *(("descriptor", name, BUILT_IN) for name in request.descriptors if ":" not in name),
    ):
        if value is not None and value not in choices:
            raise InputError(f"--{flag} is {value!r}. Choose one of {', '.join(choices)}.")
    for flag, length, (least, most) in (
        ("lattice-constant", request.lattice_constant, LATTICE_CONSTANTS),
        ("cutoff", request.cutoff, (2.0, LONGEST_CUTOFF)),
        ("radius", request.radius, (2.0, LARGEST_RADIUS)),
    ):
        if length is not None and not least <= length <= most:
            raise InputError(f"--{flag} is {length:g}. Give from {least:g} to {most:g} Å.")
    for option, is_given in (
        ("--fast-model triplets", request.fast_model == "triplets"),
        ("--descriptor novelty", "novelty" in request.descriptors),
        ("--aggregate peak", request.aggregate == "peak"),
        ("--frames", request.frames is not None),
    ):
        if is_given and request.is_paper:
            raise InputError(
                f"{request.paper_options[0]} belongs to the paper's method, and {option} to the "
                "triplets, which are safe only with the descriptor and aggregate that they are "
                "fitted for. Drop one of the two."
            )
    if request.fast and request.cutoff:
        raise InputError(
            "--cutoff is for a fitted EAM, but --fast keeps yours. Drop one of the two."
        )


def solutes_of(
    structure: Structure, shares: Floats, request: CalibrationRequest, covered: tuple[str, ...]
) -> list[str]:
    """Return the elements that stay precise: as asked, or the rare, and those not `covered`."""
    rare = [name for name, share in zip(structure.elements, shares, strict=True) if share < SOLUTE]
    chosen = rare if request.species is None else request.species
    if absent := [name for name in chosen if name not in structure.elements]:
        raise InputError(
            f"--species has {absent[0]!r}, but {request.structure} has only "
            f"{', '.join(structure.elements)}. Correct the symbol."
        )
    solutes = [name for name in structure.elements if name in chosen or name not in covered]
    if len(solutes) == len(structure.elements):
        raise InputError(
            f"no element of {request.structure} is left to be fast: it has "
            f"{', '.join(structure.elements)}. Name fewer with --species, or check --fast."
        )
    if "species" in request.descriptors and not solutes:
        raise InputError("--descriptor species needs the elements. Name them with --species.")
    return solutes
