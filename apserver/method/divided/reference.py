"""A reference structure of which each rank holds a part, and its pairs."""

import numpy as np

from apserver.geometry.cell import Periodicity
from apserver.parallel.divided.directory import Directory
from apserver.parallel.divided.ranks import Ranks
from apserver.parallel.divided.region import Region
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.team import Team
from apserver.switching.descriptors.pairs import SEARCH_RADII, Pairs, choose_pairs, fingerprint
from apserver.switching.settings import Switching


class Reference:
    def __init__(
        self, ranks: Ranks, settings: Switching, cell: Floats, periodic: Flags, count: int
    ) -> None:
        """`settings` must have the lattice constant, if a descriptor needs one."""
        self.ranks, self.settings, self.cell, self.periodic = ranks, settings, cell, periodic
        self.periodicity = Periodicity(cell, periodic, count)
        self.basis = self.periodicity.basis(cell)
        self.needs_pairs = any(part.name == "csp" for part in settings.parts)
        self.summary = "", 0  # as from `Csp.summary`, on the first rank

    def choose_pairs(self, origins: Ints, positions: Floats, team: Team) -> None:
        """Each rank gives the atoms of a compact region."""
        region = Region(self.ranks, team, np.zeros_like(origins), origins, SEARCH_RADII[-1])
        placed = region.place(positions, self.basis)
        # Ties go by the atoms' order, so the local numbers must follow that of the origins.
        labels = region.named(placed).atoms
        known = np.unique(labels[labels >= 0])
        atoms = np.where(labels < 0, -1, np.searchsorted(known, labels)).astype(np.int32)
        given = len(known), self.settings.neighbours, self.periodicity.reduction, team
        pairs, own = (
            choose_pairs(placed._replace(atoms=atoms), *given),
            np.searchsorted(known, origins),
        )
        fields = [(name, each.dtype, each.shape[1:]) for name, each in pairs._asdict().items()]
        records = np.empty(len(origins), [("position", np.float64, 3), *fields])
        records["position"], records["partners"] = positions, known[pairs.partners[own]]
        records["bonds"], records["unpaired"] = pairs.bonds[own], pairs.unpaired[own]
        self._directory = Directory(self.ranks, origins, records)

    def pairs_of(self, origins: Ints) -> tuple[Pairs, Floats]:
        """Return the pairs, whose partners are origins, and the positions. A new atom has zeros."""
        records, _ = self._directory.look_up(origins)
        return Pairs(*(records[name].copy() for name in Pairs._fields)), records["position"]

    def summarise(self) -> None:
        ranks, records = self.ranks, self._directory.records
        (unpaired,) = ranks.total(np.array([np.count_nonzero(records["unpaired"])]))
        with ranks.in_turn(records["partners"]) as parts:
            self.summary = fingerprint(parts), int(unpaired)
