"""Tell whether a frame has the atom order and the units of the reference structure."""

import numpy as np

from apserver.method.adaptive import AdaptivePotential
from apserver.runtime.arrays import Floats
from apserver.runtime.simd.values import LANES

GROUPS = 64  # sampled; the atoms of a group are close together
UNITS = {"bohr": 1.8897, "Å where bohr are expected": 0.5292, "nm": 0.1, "pm": 100.0}
LARGEST_STRAIN = 0.15
SAME_BOND = 0.25  # relative change in length


class Likeness:
    def __init__(self, adaptive: AdaptivePotential) -> None:
        self._periodicity, structure = adaptive.periodicity, adaptive.structure
        groups = adaptive.own_groups(GROUPS)
        ends = np.stack([groups[:, :-1].ravel(), groups[:, 1:].ravel()])
        self._ends = ends[:, (ends >= 0).all(axis=0)]
        self._lengths = self._measure(structure.positions, structure.cell)

    def problem(self, positions: Floats, cell: Floats) -> str | None:
        """The positions must be finite and as many as the structure's."""
        if len(self._lengths) < LANES:
            return None
        ratios = self._measure(positions, cell) / self._lengths
        scale = float(np.median(ratios))
        is_uniform = np.mean(np.abs(ratios - scale) <= SAME_BOND * scale) > 0.7
        if is_uniform and abs(scale - 1) > LARGEST_STRAIN:
            named = [
                f" (as for {name})" for name, size in UNITS.items() if abs(scale / size - 1) < 0.05
            ]
            return (
                f"distances are {scale:.3g} times those of `structure`{''.join(named)}, so the "
                "units do not fit. Give positions and cell in Å, and check the units that the MD "
                "code takes for its input."
            )
        if (broken := np.mean(np.abs(ratios - 1) > SAME_BOND)) > 0.5:
            return (
                f"{broken:.0%} of the neighbours in `structure` are not neighbours here, so the "
                "atom order does not fit, unless the cell is in other units than the positions or "
                "the crystal has melted. Sort the atoms by id, or name the structure that this run "
                "starts from."
            )
        return None

    def _measure(self, positions: Floats, cell: Floats) -> Floats:
        basis = self._periodicity.basis(cell)
        bonds = (positions[self._ends[1]] - positions[self._ends[0]]) @ basis.inverse
        bonds -= np.rint(bonds) * basis.periodic
        return np.asarray(np.linalg.norm(bonds @ basis.vectors, axis=1))
