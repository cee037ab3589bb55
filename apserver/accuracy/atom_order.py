"""Tell whether a frame has the atom order and the units of the reference structure."""

import numpy as np

from apserver.method.mixture import Mixture
from apserver.runtime.arrays import Floats, index_in
from apserver.runtime.simd.values import LANES

GROUPS = 64  # sampled; the atoms of a group are close together
UNITS = {"bohr": 1.8897, "Å where bohr are expected": 0.5292, "nm": 0.1, "pm": 100.0}
LARGEST_STRAIN = 0.15
SAME_BOND = 0.25  # relative change in length


class AtomOrder:
    """Some short bonds of a structure, which a frame with other units or another order breaks."""

    def __init__(self, mixture: Mixture, has_elements: bool = False) -> None:
        """`has_elements` says that a frame names its own, and does not take the structure's."""
        structure, domain = mixture.structure, mixture.domain
        placed = mixture.place(structure.positions, structure.cell)
        own = domain.ranks.evenly(np.flatnonzero(domain.own(placed).atoms[::LANES] >= 0), GROUPS)
        groups = domain.ranks.joined(domain.named(placed).atoms.reshape(-1, LANES)[own])
        ends = np.stack([groups[:, :-1].ravel(), groups[:, 1:].ravel()])
        self._ends = ends[:, (ends >= 0).all(axis=0)]
        # The order is of no account where neither an element nor a pair goes by it.
        self._matters = len(mixture.elements) > 1 and not has_elements
        self._matters |= mixture.settings.needs_reference(mixture.reference.entries)
        self._lengths = self._measure(mixture, structure.positions, structure.cell)

    def problem(self, mixture: Mixture, positions: Floats, cell: Floats) -> str | None:
        """The positions must be finite and as many as the structure's."""
        if len(self._lengths) < LANES:
            return None
        ratios = self._measure(mixture, positions, cell) / self._lengths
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
        if self._matters and (broken := np.mean(np.abs(ratios - 1) > SAME_BOND)) > 0.5:
            return (
                f"{broken:.0%} of the neighbours in `structure` are not neighbours here, so the "
                "atom order does not fit, unless the cell is in other units than the positions or "
                "the crystal has melted. Sort the atoms by id, or name the structure that this run "
                "starts from."
            )
        return None

    def _measure(self, mixture: Mixture, positions: Floats, cell: Floats) -> Floats:
        basis, ranks, labels = mixture.periodicity.basis(cell), mixture.ranks, mixture.atoms.labels
        own = np.flatnonzero(np.isin(labels, self._ends))
        starts, ends = ranks.joined(positions[own])[index_in(ranks.joined(labels[own]), self._ends)]
        bonds = (ends - starts) @ basis.inverse
        bonds -= np.rint(bonds) * basis.periodic
        return np.asarray(np.linalg.norm(bonds @ basis.vectors, axis=1))
