"""The paper's schemes that conserve neither energy nor, for force mixing, momentum."""

from dataclasses import replace

import numpy as np

from apserver.geometry.placement import in_atom_order
from apserver.method.adaptive import AdaptivePotential
from apserver.method.mixing import Energies
from apserver.method.mixture import Switch
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.descriptors.field import Forces


class WithoutGradient(AdaptivePotential):
    """The forces of the mixed energy at fixed λ."""

    def _add_switching_forces(self, switch: Switch, energies: Energies, forces: Forces) -> Floats:
        return np.zeros((3, 3))


class ForceMixing(WithoutGradient):
    """F_i = λ_i F_i^fast + (1 - λ_i) F_i^precise (equation 3).

    These forces have no energy and no virial, so the result keeps those at fixed λ.
    """

    def compute(
        self, positions: Floats, cell: Floats, descriptor: bool = False, atom_virials: bool = False
    ) -> Result:
        result = super().compute(positions, cell, descriptor, atom_virials)
        placed = self.place(positions, cell)
        is_atom = placed.atoms >= 0
        fast = np.where(is_atom, result.switching[placed.atoms], 0.0)
        # A whole precise force needs the energies of all the atom's neighbours.
        needed = within(placed, is_atom & (fast < 1), self.engine.precise.reach, self.team)
        energies = self.energies(placed, is_atom * 1.0, needed * 1.0, has_seam=False)
        forces = np.empty_like(positions)
        for axis in range(3):
            of_fast, of_precise = energies.fast[:, axis].ravel(), energies.precise[:, axis].ravel()
            forces[:, axis] = in_atom_order(placed, fast * of_fast + (1 - fast) * of_precise)
        if not np.isfinite(forces).all():
            raise self._not_finite(placed)
        return replace(result, forces=forces)


# Fresh pairs need no class of their own: the descriptor chooses them.
COMPARISONS: dict[str | None, type[AdaptivePotential]] = {
    "no-gradient": WithoutGradient,
    "force-mixing": ForceMixing,
}
