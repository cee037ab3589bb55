"""What a model gives: for weights w_i, each E_i and the forces and virial of Σ_i w_i E_i."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from apserver.errors import InputError
from apserver.runtime.arrays import Floats


class Contribution(NamedTuple):
    """One model's part of a result, at fixed weights."""

    sums: Floats  # (groups, 4, 8) force in eV/Å, then the unweighted E_i in eV where w_i > 0
    virial: Floats  # (3, 3) eV


def indices_in_file(elements: Sequence[str], covered: Sequence[str], path: Path) -> list[int]:
    """Return the place of each of the structure's elements in a potential file."""
    if missing := [element for element in elements if element not in covered]:
        raise InputError(
            f"{path} has no parameters for {', '.join(missing)}, which the structure contains; "
            f"it covers {', '.join(covered)}. Choose another potential or correct the structure."
        )
    return [covered.index(element) for element in elements]
