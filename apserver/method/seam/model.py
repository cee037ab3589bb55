"""The seam term for one set of elements."""

from collections.abc import Sequence

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.geometry.sums import new_locks, total_virial
from apserver.method.seam.file import CHANNELS, SeamFile
from apserver.method.seam.kernels import SeamTables, State, add_forces, find_levels
from apserver.runtime.arrays import Floats, aligned_copy
from apserver.runtime.team import Team


class Seam:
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
        state = State(h, q, np.zeros(slots, np.bool_), np.zeros(blocks, np.bool_))
        given = placed, self._tables, border.filled(switch), state
        self._team.run(find_levels, blocks, *given)
        border.fill(*h)
        out = sums, np.zeros((blocks, 6)), new_locks(placed), slot_virials
        self._team.run(add_forces, int(state.active_blocks.sum()), *given, terms, out)
        return terms, total_virial(out[1])
