"""What a client asks for a whole structure, and what is wrong with a bad request."""

from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.method.reference import NEW
from apserver.runtime.arrays import Floats, Ints


class Change(NamedTuple):
    """The atoms of a request, where they are not those of the reference."""

    numbers: Ints  # (atoms,) atomic numbers
    origins: Ints  # (atoms,) index in the reference, or -1 for a new atom


class Request(NamedTuple):
    """The positions and the cell of one step, in Å, and which optional fields the result needs."""

    positions: Floats
    cell: Floats
    descriptor: bool = False
    atom_virials: bool = False
    change: Change | None = None
    only: str | None = None  # a part of the potential


def check_atom_count(count: int, reference: Structure) -> None:
    if count != (known := len(reference.positions)):
        raise InputError(
            f"the request has {count} atoms, but the structure has {known}. "
            "Send every atom of `structure`, in its order, or name the right structure."
        )


def changed_structure(request: Request, change: Change, reference: Structure) -> Structure:
    """Return the request's atoms. `check_origins` has the slower half of the checks."""
    (numbers, origins), count = change, len(request.positions)
    if count == 0:
        raise InputError("the request has no atoms. Send at least one.")
    if numbers.shape != (count,) or numbers.dtype.kind not in "iu":
        raise InputError(
            f"numbers has shape {numbers.shape} and type {numbers.dtype}, but the request has "
            f"{count} atoms. Give each one's atomic number."
        )
    if (is_wrong := (numbers < 1) | (numbers >= len(chemical_symbols))).any():
        atom = int(is_wrong.argmax())
        raise InputError(f"numbers[{atom}] is {numbers[atom]}. Give an atomic number, such as 29.")
    if origins.shape != (count,) or origins.dtype.kind not in "iu":
        raise InputError(
            f"origins has shape {origins.shape} and type {origins.dtype}, but the request has "
            f"{count} atoms. Give one integer for each: its index in the reference, or -1 if new."
        )
    return Structure.of(numbers, request.positions, request.cell, reference.periodic)


def check_origins(origins: Ints, known: int) -> None:
    if (outside := (origins < NEW) | (origins >= known)).any():
        atom = int(outside.argmax())
        raise InputError(
            f"origins[{atom}] is {origins[atom]}, but the reference's atoms are 0 to {known - 1}. "
            "Give each atom's index in the reference, counted from 0, or -1 for a new atom."
        )
    uses = np.bincount(origins.astype(np.int64) - NEW, minlength=2)[1:]
    if uses.max() > 1:
        first, second = np.flatnonzero(origins == uses.argmax())[:2]
        raise InputError(
            f"origins[{first}] and origins[{second}] are both {origins[first]}, but an atom of "
            "the reference can stay only once. Give -1 for the one that is new."
        )
