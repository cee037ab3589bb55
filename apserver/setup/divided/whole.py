"""A whole structure on the first rank, whose steps all ranks share.

The functions at the end run on every rank. Only the first one passes their keywords.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placement
from apserver.method.adaptive import AdaptivePotential
from apserver.method.changes import check_form, check_indices
from apserver.method.divided.reference import Reference
from apserver.method.divided.share import Lot, Share
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.parallel.divided.crew import Crew, Kept
from apserver.parallel.divided.dealing import Deal, gather, new_deal, scatter
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.setup.divided.station import Station, with_lattice_constant
from apserver.switching.settings import Switching

MORE_GHOSTS = 1.25  # times those after a deal, at which the atoms are dealt again


class DividedPotential(AdaptivePotential):
    """The first rank keeps the structure and the results, but places only its own atoms."""

    share: Kept[Share]
    _deal: Deal | None
    _ghosts: float  # just after the deal, or 0 until that is known

    def __init__(
        self,
        crew: Crew,
        station: Kept[Station],
        structure: Structure,
        settings: Switching,
        fixed: Floats,
    ) -> None:
        Mixture.__init__(self, station.own.engine, structure, settings, station.own.seam)
        self.crew, self._station, self.fixed = crew, station, fixed
        self._origins: Ints = np.arange(len(fixed), dtype=np.int32)
        self._latest_change: Self | None = None
        self.periodicity = Periodicity(structure.cell, structure.periodic, len(fixed))
        deal = self._new_deal(structure.positions, structure.cell)
        given = with_lattice_constant(settings, structure), structure.cell, structure.periodic
        self._take(deal, _begin, station, *given, positions=structure.positions)

    def changed(self, structure: Structure, origins: Ints) -> Self:
        check_form(self.structure, structure, origins := np.asarray(origins))
        base = self._latest_change
        if base is None or not np.array_equal(origins, base._origins):
            check_indices(origins, len(self._origins))
            base = self
        other = self._for(structure)
        other._origins, other._latest_change = origins.astype(np.int32), None
        other.periodicity = self.periodicity.with_atom_count(len(origins))
        other.share, other.fixed, other._is_dealt = base.share, np.full(len(origins), -1.0), False
        other._deal = base._deal if np.array_equal(origins, base._origins) else None
        self._latest_change = other
        return other

    def hold(self, fixed: Floats) -> None:
        self.fixed, self._is_dealt = fixed, False

    def place(self, positions: Floats, cell: Floats) -> Placement:
        raise NotImplementedError("no rank places the whole system")

    def compute(
        self, positions: Floats, cell: Floats, descriptor: bool = False, atom_virials: bool = False
    ) -> Result:
        self.clock.start()
        wanted = descriptor, atom_virials, self.offsets.tolist(), self.usual_energies.tolist()
        result: Result = self._call(positions, cell, _compute, *wanted)
        share = self.share.own
        self.counts, self.extremes = share.counts, share.extremes
        self.clock.lap("deal")
        for phase, seconds in share.clock.seconds.items():
            self.clock.move(seconds, "deal", phase)
        self._ghosts = self._ghosts or share.border.ghosts
        return result

    def own_descriptor(self) -> Floats:
        return self.compute(self.structure.positions, self.structure.cell, True).descriptor

    def gaps(self, positions: Floats, cell: Floats, atoms: Ints) -> Floats:
        return np.asarray(self._call(positions, cell, _on_own_atoms, Share.gaps, atoms))

    def sample_of_groups(self, positions: Floats, cell: Floats, most: int) -> Ints:
        return np.asarray(self._call(positions, cell, _on_own_atoms, Share.sample_of_groups, most))

    def _call(self, positions: Floats, cell: Floats, function: Any, *arguments: Any) -> Any:
        self.check_atom_count(len(positions))
        deal, has_spread = self._deal, 0 < MORE_GHOSTS * self._ghosts < self.share.own.border.ghosts
        if deal is None or has_spread or not deal.suits(positions, self.periodicity.basis(cell)):
            deal, self._is_dealt = self._new_deal(positions, cell), False
        if not self._is_dealt:
            self._take(deal, _take_others, self.share)
        given = self.share, cell.tolist(), *arguments
        return self.crew.call(function, *given, deal=deal, positions=positions)

    def _new_deal(self, positions: Floats, cell: Floats) -> Deal:
        self._ghosts = 0.0
        return new_deal(positions, self.periodicity.basis(cell), self._station.own.threads)

    def _take(self, deal: Deal, function: Any, *arguments: Any, **own: Any) -> None:
        labels = np.arange(len(self._origins), dtype=np.int32)
        lot = Lot(labels, self._origins, self.structure.numbers.astype(np.int32), self.fixed)
        self.share = self.crew.make(function, *arguments, deal.bounds, deal=deal, lot=lot, **own)
        self._deal, self._is_dealt, self.descriptors = deal, True, self.share.own.descriptors


def _begin(
    station: Station,
    settings: Switching,
    cell: Floats,
    periodic: Flags,
    bounds: Ints,
    deal: Deal | None = None,
    lot: Lot | None = None,
    positions: Floats | None = None,
) -> Share:
    reference = Reference(station.ranks, settings, cell, periodic, int(bounds[-1]))
    own = _own_lot(station, bounds, deal, lot)
    if reference.needs_pairs:
        positions = _own_positions(station, len(own.labels), deal, positions)
        reference.choose_pairs(own.origins, positions, station.team)
        reference.summarise()
    return Share(station.engine, reference, station.seam, own)


def _take_others(
    share: Share, bounds: Ints, deal: Deal | None = None, lot: Lot | None = None
) -> Share:
    return share.for_atoms(_own_lot(share, bounds, deal, lot))


def _compute(
    share: Share,
    cell: list[list[float]],
    descriptor: bool,
    atom_virials: bool,
    offsets: list[float],
    usual_energies: list[float],
    deal: Deal | None = None,
    positions: Floats | None = None,
) -> Result:
    share.offsets, share.usual_energies = np.array(offsets), np.array(usual_energies)
    share.clock.seconds.clear()
    positions = _own_positions(share, len(share.fixed), deal, positions)
    result = share.compute(positions, np.array(cell), descriptor, atom_virials)
    names = ["forces", "atom_energies", "switching"]
    names += ["descriptor"] * descriptor + ["atom_virials"] * atom_virials
    wholes = gather(share.ranks, share.team, [getattr(result, name) for name in names], deal)
    share.team.rest()
    fields: dict[str, Any] = dict(zip(names, wholes, strict=False))
    return replace(result, **fields)


def _on_own_atoms(
    share: Share,
    cell: list[list[float]],
    method: Any,
    argument: Any,
    deal: Deal | None = None,
    positions: Floats | None = None,
) -> Any:
    positions = _own_positions(share, len(share.fixed), deal, positions)
    return method(share, positions, np.array(cell), argument)


def _own_lot(host: Share | Station, bounds: Ints, deal: Deal | None, lot: Lot | None) -> Lot:
    count = np.diff(bounds)[host.ranks.rank]
    rooms = *np.empty((3, count), np.int32), np.empty(count)
    pairs = zip(rooms, lot or [None] * len(rooms), strict=True)
    return Lot(*(scatter(host.ranks, host.team, room, deal, whole) for room, whole in pairs))


def _own_positions(
    host: Share | Station, count: int, deal: Deal | None, whole: Floats | None
) -> Floats:
    return scatter(host.ranks, host.team, np.empty((count, 3)), deal, whole)
