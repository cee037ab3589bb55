"""Fixed pairs across ranks. A partner may have gone anywhere, so it is found by its origin."""

import numpy as np

from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placement
from apserver.method.divided.reference import Reference
from apserver.parallel.divided.directory import Directory, places_by_rank
from apserver.parallel.divided.links import Links, spans_of
from apserver.parallel.divided.ranks import Ranks
from apserver.parallel.divided.region import Region
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.switching.descriptors.csp import Csp
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.pairs import Pairs
from apserver.switching.descriptors.rebasing import Rebaser

GONE = -1


class DividedCsp(Csp):
    """Its arrays of atoms hold the rank's own, and then their partners on other ranks."""

    def __init__(
        self,
        reference: Reference,
        region: Region,
        origins: Ints,
        periodicity: Periodicity,
        team: Team,
    ) -> None:
        self._reference, self._team, self._afresh = reference, team, False
        (partners, bonds, unpaired), positions = reference.pairs_of(origins)
        partners[origins < 0] = GONE
        partners, self._links, self._count = _find_partners(reference.ranks, origins, partners)
        self.orphans = orphans = (partners == GONE).any(axis=(1, 2, 3))
        partners[orphans], bonds[orphans] = np.flatnonzero(orphans)[:, None, None, None], 0
        self.pairs = Pairs(partners, bonds, unpaired | orphans)
        positions = self._with_partners(positions)
        self._rebaser = Rebaser(periodicity, self.pairs, positions, reference.basis, region)

    def summary(self) -> tuple[str, int]:
        return self._reference.summary

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        field, own = super().at(self._with_partners(positions), cell, placed), len(positions)

        def add_forces(by_g: Floats, forces: Forces, tasks: int) -> Floats:
            wide = forces._replace(
                by_atom=zeros(self._team, self._count, 3),
                atom_virials=np.zeros((self._count if len(forces.atom_virials) else 0, 6)),
            )
            virial = field.add_forces(by_g, wide, tasks)
            self._links.collect([each for each in (wide.by_atom, wide.atom_virials) if len(each)])
            forces.by_atom[:] += wide.by_atom[:own]
            forces.atom_virials[:] += wide.atom_virials[:own]
            return virial

        return Field(field.values, add_forces)

    def _with_partners(self, positions: Floats) -> Floats:
        everyone = np.empty((self._count, 3))
        everyone[: len(positions)] = positions
        self._links.fill([everyone])
        return everyone


def _find_partners(ranks: Ranks, origins: Ints, partners: Ints) -> tuple[Ints, Links, int]:
    """Turn the partners' origins into rows, or GONE. Return those, the links and the row count."""
    staying = np.flatnonzero(origins >= 0)
    homes = np.column_stack([np.full(len(staying), ranks.rank), staying]).astype(np.int32)
    foreign = np.setdiff1d(partners, np.append(origins, GONE))
    places, is_found = Directory(ranks, origins[staying], homes).look_up(foreign)
    foreign, (owners, rows) = foreign[is_found], places[is_found].T
    shares = places_by_rank(owners)
    lent = ranks.deal({rank: rows[own].astype(np.int64) for rank, own in shares.items()}, staying)
    borrowed = spans_of({rank: len(own) for rank, own in shares.items()}, len(origins))

    in_rows = np.concatenate([origins, *(foreign[own] for own in shares.values())])
    order = np.argsort(in_rows).astype(np.int32)
    found = order.take(np.searchsorted(in_rows[order], partners), mode="clip")
    found[(in_rows[found] != partners) | (partners == GONE)] = GONE
    return found, Links(ranks, lent, borrowed), len(in_rows)
