"""The descriptors "moments" and "strain", which need no pair list."""

from functools import partial

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.crystals import CUBIC, Bulk, find_bulk
from apserver.geometry.placement import Placement
from apserver.geometry.sums import total_virial
from apserver.runtime.arrays import Floats
from apserver.runtime.team import Team
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.shell_kernels import add_forces, find_values
from apserver.switching.descriptors.shell_terms import SHELLS, Moments, Strain


class ShellDescriptor:
    def __init__(self, name: str, lattice: str, constant: float, team: Team) -> None:
        self.is_signed = name == "strain"
        self.reference_shape: tuple[float, ...] = (
            (1.0, 1.0, 1.0, 0.0, 0.0, 0.0) if self.is_signed else (1.0,)
        )
        self._given = Strain() if self.is_signed else Moments(), SHELLS[lattice], constant
        self._team = team

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        values = np.empty((len(self.reference_shape), len(placed.atoms)))
        self._team.run(find_values, len(placed.blocks), *self._given, placed, values)
        return Field(values, partial(self._add_forces, placed))

    def _add_forces(self, placed: Placement, by_g: Floats, forces: Forces, tasks: int) -> Floats:
        out = forces.totals(placed)
        self._team.run(add_forces, tasks, *self._given, placed, by_g, out)
        return total_virial(out[1])


def lattice_constant_of(structure: Structure, lattice: str) -> float:
    return constant_of(find_bulk(structure, CUBIC[lattice]), lattice)


def constant_of(bulk: Bulk | None, lattice: str) -> float:
    """Rounded, so that every machine finds the same."""
    if bulk is None:
        raise InputError(
            f"no atom sits in perfect {lattice} crystal. Correct switching.lattice, or give "
            "switching.lattice_constant."
        )
    return round(bulk.constant, 3)
