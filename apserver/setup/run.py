"""One client's use of a potential: the atoms that it has at present, and its audit."""

import time
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.method.adaptive import AdaptivePotential
from apserver.method.result import Result
from apserver.runtime.arrays import Floats, Ints
from apserver.setup.audit.audit import Audit
from apserver.setup.config import Fixed
from apserver.setup.inputs import ONLY
from apserver.setup.loading import Setup
from apserver.switching.fixed import FollowedAtoms


class Change(NamedTuple):
    """The atoms of a request, where they are not those of the reference."""

    numbers: Ints  # (atoms,) atomic numbers
    origins: Ints  # (atoms,) index in the reference, or -1 for a new atom


class Request(NamedTuple):
    positions: Floats
    cell: Floats
    descriptor: bool = False
    atom_virials: bool = False
    change: Change | None = None


class Run:
    def __init__(self, setup: Setup, reference: AdaptivePotential, fixed: list[Fixed]) -> None:
        """Entries of `fixed` by species may name elements that have yet to come."""
        self._setup, self.reference = setup, reference
        self.current = reference  # the potential of the latest request
        self._fixed = FollowedAtoms(fixed, reference.structure)
        self._changed: tuple[Change, AdaptivePotential] | None = None
        self.audit = self._new_audit()

    def resume(self) -> None:
        """Begin again, if the audit has stopped the run."""
        if self.audit is not None and self.audit.refusal:
            self.audit = self._new_audit()

    def compute(self, request: Request) -> Result:
        positions, cell, descriptor, atom_virials, change = request
        if self.audit is not None:
            self.audit.check_not_stopped()
        adaptive = self.reference if change is None else self._after(change, positions, cell)
        adaptive.clock, self.current = self.reference.clock, adaptive
        start = time.perf_counter()
        result = adaptive.compute(positions, cell, descriptor, atom_virials)
        seconds = time.perf_counter() - start
        self._setup.look_out(adaptive, positions, cell, result)
        if self.audit is not None:
            self.audit.see(adaptive, positions, cell, result, seconds)
        return self._setup.with_extras(adaptive, positions, cell, result)

    def _new_audit(self) -> Audit | None:
        inputs = self._setup.inputs
        return Audit(inputs, self._setup.new_search()) if inputs.is_audited else None

    def _after(self, change: Change, positions: Floats, cell: Floats) -> AdaptivePotential:
        if self._changed is not None and all(map(np.array_equal, change, self._changed[0])):
            return self._changed[1]
        setup, reference = self._setup, self.reference
        if setup.config.extra:
            raise InputError(
                f"{setup.path} adds [[extra]] forces, which are set up for the atoms of its own "
                "structure, but this request has other atoms. Keep the atoms, or drop [[extra]]."
            )
        _check_numbers(change.numbers, len(positions))
        structure = Structure.of(change.numbers, positions, cell, reference.structure.periodic)
        adaptive = reference.changed(structure, change.origins)
        adaptive.offsets = setup.offsets_of(structure.elements)
        if only := setup.inputs.only:
            adaptive.hold(np.full(len(positions), ONLY[only]))
        else:
            adaptive.hold(self._fixed.values(structure, change.origins))
        if structure.elements == self.current.structure.elements:
            adaptive.usual_energies = self.current.usual_energies
        self._changed = Change(change.numbers.copy(), change.origins.copy()), adaptive
        return adaptive


def _check_numbers(numbers: Ints, count: int) -> None:
    if numbers.shape != (count,) or numbers.dtype.kind not in "iu":
        raise InputError(
            f"numbers has shape {numbers.shape} and type {numbers.dtype}, but the request has "
            f"{count} atoms. Give each one's atomic number."
        )
    if (is_wrong := (numbers < 1) | (numbers >= len(chemical_symbols))).any():
        atom = int(is_wrong.argmax())
        raise InputError(f"numbers[{atom}] is {numbers[atom]}. Give an atomic number, such as 29.")
