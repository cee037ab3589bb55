"""Atoms that come, go or change their order: what follows from their origins in the reference."""

from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer
from apserver.runtime.arrays import Flags, Ints
from apserver.runtime.team import Team
from apserver.switching.descriptors.csp import Csp

NEW = -1


class Numbering(NamedTuple):
    """All that depends on which atoms there are, but not on their species."""

    origins: Ints  # (atoms,) index in the reference, or NEW
    periodicity: Periodicity
    placer: Placer
    csp: Csp | None
    orphans: Flags  # (atoms,) those that the change has left without pairs


class Numberings:
    """It keeps the latest one, so that swaps stay cheap after atoms have come or gone."""

    def __init__(
        self,
        reference: Structure,
        periodicity: Periodicity,
        placer: Placer,
        csp: Csp | None,
        team: Team,
    ) -> None:
        count = len(reference.positions)
        origins, orphans = np.arange(count, dtype=np.int32), np.zeros(count, np.bool_)
        self.own = self._latest = Numbering(origins, periodicity, placer, csp, orphans)
        self._reference, self._team = reference, team

    def of(self, structure: Structure, origins: Ints) -> Numbering:
        check_form(self._reference, structure, origins)
        for known in self.own, self._latest:
            if np.array_equal(origins, known.origins):
                return known
        check_indices(origins, len(self.own.origins))
        origins = origins.astype(np.int32)
        periodicity = self.own.periodicity.with_atom_count(len(origins))
        placer = Placer(structure.species, self._team, self.own.placer.reach)
        csp, orphans = None, np.zeros(len(origins), np.bool_)
        if self.own.csp is not None:
            csp, orphans = self.own.csp.renumbered(origins, self._reference.positions, periodicity)
        self._latest = Numbering(origins, periodicity, placer, csp, orphans)
        return self._latest


def check_form(reference: Structure, structure: Structure, origins: Ints) -> None:
    count = len(structure.positions)
    if count == 0:
        raise InputError("the request has no atoms. Send at least one.")
    if structure.species.shape != (count,):
        raise InputError(
            f"the request has {count} positions, but {structure.species.size} elements. "
            "Give one element for each atom."
        )
    if not np.array_equal(structure.periodic, reference.periodic):
        raise InputError(
            f"the request has pbc = {structure.periodic.tolist()}, but its reference has "
            f"{reference.periodic.tolist()}. Keep the periodicity, or start from a new reference."
        )
    if origins.shape != (count,) or origins.dtype.kind not in "iu":
        raise InputError(
            f"origins has shape {origins.shape} and type {origins.dtype}, but the request has "
            f"{count} atoms. Give one integer for each: its index in the reference, or -1 if new."
        )


def check_indices(origins: Ints, known: int) -> None:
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
