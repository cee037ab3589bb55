"""What either way of calibrating is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from apserver.accuracy.findings import parameters_as_text
from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.models.budget import Budget, budget_for
from apserver.models.contract import Model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.switching.settings import Switching
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.calibrate.report import HeldFast
from apserver.workflows.calibrate.request import CalibrationRequest

LEAST_HOT = 500.0  # K; cold frames alone would leave the distances between the shells unseen


class CalibrationJob(NamedTuple):
    """What either way of calibrating is given."""

    request: CalibrationRequest
    structure: Structure
    precise: Model
    own: Model | None  # the user's fast model
    draft: Path  # the folder to write in
    team: Team
    say: Callable[..., None]  # like the next, a method of `Progress`
    show: Callable[[str, float], None]

    @property
    def budget(self) -> Budget:
        return budget_for(self.precise)

    @property
    def source(self) -> str:
        """One line for a fitted file."""
        kelvin, name = self.request.temperature, self.precise.path.name
        return f"Fitted at {kelvin:g} K to {name!a}; please cite its authors."

    def say_bulk(self, name: str, fitted: tuple[str, ...], parameters: dict[str, float]) -> None:
        solutes = ", ".join(each for each in self.structure.elements if each not in fitted)
        self.say(
            f"the bulk is {name} {'-'.join(fitted)} with {parameters_as_text(parameters, 3)}"
            + (f"; {solutes} will be precise and is not fitted" if solutes else "")
        )

    def no_crystal(self, name: str, fitted: tuple[str, ...], reason: str) -> InputError:
        return InputError(
            f"{self.precise.path} does not hold {name} {''.join(fitted)}: {reason}. Check the "
            "potential, --lattice, --temperature and the structure's units."
        )


class FittedBulk(NamedTuple):
    """The crystal that was fitted. Its cells have a along x, and b in the xy plane."""

    name: str
    neighbours: int  # the shell by whose centrosymmetry defects are found, or 0
    constant: float  # Å, the length of a at rest
    relaxed: Structure  # at rest
    sites: Structure  # at the volume of the run
    unseen: list[Structure]  # thermal frames that were not fitted


class Outcome(NamedTuple):
    """What either way of calibrating gives back."""

    bulk: FittedBulk
    model: Model
    fast_keys: dict[str, object]  # the [fast] table
    switching: Switching
    is_stable: bool
    warnings: list[str]
    crystals: Sequence[Cells] = ()  # each phase at rest, with that of `bulk` first
    precise: Probe | None = None  # for the bulk's elements, if it has labels to keep
    shares: Mapping[str, float] = {}  # of the structure's atoms, by phase
    surfaces: Mapping[str, str] = {}  # those that were tried, with why one stays precise
    held_fast: HeldFast | None = None


def hot_temperature(temperature: float) -> float:
    return max(2 * temperature, LEAST_HOT)
