"""What an EAM file says, whichever layout it came in. Units are eV and Å."""

from dataclasses import dataclass
from pathlib import Path

from apserver.runtime.arrays import Floats


@dataclass(frozen=True)
class EamFile:
    """Tables that start at 0, for E_i = F_a(Σ_j ρ_{b→a}(r)) + ½ Σ_j φ_ab(r)."""

    elements: tuple[str, ...]
    embedding: Floats  # (a, points) F, eV
    density: Floats  # (a, b, points) what a neighbour b gives to a centre a
    pair: Floats  # (a, b, points) r φ, eV Å
    density_step: float
    distance_step: float  # Å
    density_max: float  # F goes on as a straight line beyond it
    cutoff: float  # Å
    path: Path = Path()
    text: str = ""
    other_paths: tuple[Path, ...] = ()  # the further funcfl files of an alloy
    masses: tuple[float, ...] = ()  # amu, of each element
