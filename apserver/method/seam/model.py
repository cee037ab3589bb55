"""The seam term for one set of elements."""

from collections.abc import Sequence

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.geometry.sums import new_locks, total_virial
from apserver.method.seam.file import CHANNELS, SeamFile
from apserver.method.seam.kernels import SeamLevels, SeamTables, add_forces, find_levels
from apserver.runtime.arrays import Floats, aligned_copy
from apserver.runtime.team import Team


class Seam:
    """The seam term G, with its tables for one set of elements."""

    def __init__(self, file: SeamFile, elements: Sequence[str], team: Team) -> None:
        """An element that the file lacks takes no part in G."""
        known = len(file.elements)
        chosen = [
            file.elements.index(each) if each in file.elements else known for each in elements
        ]
        cubics = file.knots.cubics(np.concatenate([file.sources, file.couplings]))
        cubics = np.pad(np.concatenate(list(cubics), axis=-1), [(0, 1), (0, 1), (0, 1), (0, 0)])
        self._team = team
        self._tables = SeamTables(
            aligned_copy(cubics[np.ix_(chosen, chosen)]),
            np.ascontiguousarray(np.pad(file.levels.T, [(0, 1), (0, 0)])[chosen]),
            file.knots.start,
            1 / file.knots.step,
            file.knots.cutoff,
            file.is_rectified,
        )

    def compute(
        self,
        placed: Placement,
        switch: Floats,
        sums: Floats,
        slot_virials: Floats,
        border: Border = ALONE,
    ) -> tuple[Floats, Floats]:
        """Add the forces of Σ λ G at fixed λ (slots,) to `sums`, and to any `slot_virials`.

        Return (2, slots), G_i for the mixed atoms and each atom's share of Σ λ G, and the virial.
        """
        slots, blocks = len(switch), len(placed.blocks)
        h, q, terms = (np.zeros((CHANNELS, slots)) for _ in range(3))
        state = SeamLevels(h, q, np.zeros(slots, np.bool_), np.zeros(blocks, np.bool_))
        tables, switch = self._tables, border.filled(switch)
        self._team.run(find_levels, blocks, placed, tables, switch, state)
        border.fill(*h)
        out = sums, np.zeros((blocks, 6)), new_locks(placed), slot_virials
        self._team.run(
            add_forces, int(state.active_blocks.sum()), placed, tables, switch, state, terms, out
        )
        return terms, total_virial(out[1])


class Seams:
    """The seam term of a configuration, if it has one, for each set of elements that it meets."""

    def __init__(self, file: SeamFile | None, team: Team) -> None:
        self.cutoff = 0.0 if file is None else file.knots.cutoff  # Å
        self._file, self._team = file, team
        self._by_elements: dict[tuple[str, ...], Seam] = {}

    def of(self, elements: tuple[str, ...]) -> Seam | None:
        if self._file is not None and elements not in self._by_elements:
            self._by_elements[elements] = Seam(self._file, elements, self._team)
        return self._by_elements.get(elements)
