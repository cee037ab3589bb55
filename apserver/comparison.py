"""The paper's schemes that conserve neither energy nor, for force mixing, momentum."""

from dataclasses import replace

import numpy as np

from apserver.adaptive import Simulation, Switch
from apserver.arrays import Floats
from apserver.geometry.frame import in_atom_order
from apserver.mixing import Energies
from apserver.result import Result
from apserver.switching.field import Forces
from apserver.switching.halo_sum import within


class WithoutGradient(Simulation):
    """The forces of the mixed energy at fixed λ."""

    def _add_switching_forces(self, switch: Switch, energies: Energies, forces: Forces) -> Floats:
        return np.zeros((3, 3))


class ForceMixing(WithoutGradient):
    """F_i = λ_i F_i^fast + (1 - λ_i) F_i^precise (equation 3).

    These forces have no energy and no virial, so the result keeps those at fixed λ.
    """

    def compute(self, positions: Floats, cell: Floats, descriptor: bool = False) -> Result:
        result = super().compute(positions, cell, descriptor)
        frame = self.place(positions, cell)
        is_atom = frame.atoms >= 0
        fast = np.where(is_atom, result.switching[frame.atoms], 0.0)
        # A whole precise force needs the energies of all the atom's neighbours.
        needed = within(frame, is_atom & (fast < 1), self.engine.precise_file.cutoff, self.team)
        energies = self.energies(frame, is_atom * 1.0, needed * 1.0, has_seam=False)
        forces = np.empty_like(positions)
        for axis in range(3):
            of_fast, of_precise = energies.fast[:, axis].ravel(), energies.precise[:, axis].ravel()
            forces[:, axis] = in_atom_order(frame, fast * of_fast + (1 - fast) * of_precise)
        if not np.isfinite(forces).all():
            raise self._not_finite(frame)
        return replace(result, forces=forces)


# Fresh pairs need no class of their own: the descriptor chooses them.
COMPARISONS: dict[str | None, type[Simulation]] = {
    "no-gradient": WithoutGradient,
    "force-mixing": ForceMixing,
}
