"""The parts of the mixed potential that a request can ask for, as r-RESPA does in turn."""

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.method.mixing import FastAlone
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.method.step import Step
from apserver.runtime.arrays import Floats

FAST, PRECISE, CORRECTION = PARTS = "fast", "precise", "correction"
HELD_AT = {FAST: 1.0, PRECISE: 0.0}  # the λ of every atom
_ADDITIVE = "energy", "forces", "virial", "atom_energies", "atom_virials"


def check_part(only: object) -> None:
    if only is not None and not (isinstance(only, str) and only in PARTS):
        raise InputError(
            f'only is {only!r:.60}. Give "fast" or "precise", or leave it out to mix. For r-RESPA '
            'there is also "correction".'
        )


def part_for(asked: str | None, loaded: str | None) -> str | None:
    """Return the part that answers a request. `loaded` is that of --only."""
    check_part(asked)
    if asked and loaded in HELD_AT and asked != loaded:
        raise InputError(
            f'the request is for only "{asked}", but the configuration was loaded with only '
            f'"{loaded}". Load it without that.'
        )
    return asked or loaded


class InnerStep(NamedTuple):
    """A step of the fast model alone. Its arrays are copies, since callers may change theirs."""

    mixture: Mixture  # the mixed one
    positions: Floats
    cell: Floats
    result: Result
    alone: FastAlone | None

    @staticmethod
    def of(mixture: Mixture, step: Step) -> "InnerStep":
        copies = {name: getattr(step.result, name).copy() for name in _ADDITIVE[1:]}
        result = replace(step.result, **copies)
        return InnerStep(mixture, step.positions.copy(), step.cell.copy(), result, step.alone)

    def is_at(self, mixture: Mixture, positions: Floats, cell: Floats, atom_virials: bool) -> bool:
        """Say if it serves a correction that is asked for so. All ranks call it."""
        is_same = (
            mixture is self.mixture
            and np.array_equal(cell, self.cell)
            and np.array_equal(positions, self.positions)
            and len(self.result.atom_virials) >= atom_virials * len(positions)
        )
        return not mixture.ranks.any(not is_same)


def combined(result: Result, sign: int, fast: Result) -> Result:
    """Add or subtract the fast model alone. λ and d stay those of `result`."""
    names = _ADDITIVE if len(result.atom_virials) else _ADDITIVE[:-1]
    operation = operator.add if sign > 0 else operator.sub
    found = {name: operation(getattr(result, name), getattr(fast, name)) for name in names}
    return replace(result, **found)


def check_splits(mixture: Mixture) -> None:
    absent = np.array(mixture.elements)[mixture.models.coverage.absent]
    if len(absent):
        raise InputError(
            f"{mixture.engine.fast.path} has no parameters for {', '.join(absent)}, so the fast "
            "model cannot run alone, and there is no correction to it. Use one time step."
        )
