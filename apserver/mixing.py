"""Put the parts of a result together, in the user's order of atoms."""

from apserver.arrays import Floats, Ints
from apserver.geometry.frame import Frame, groups_of
from apserver.geometry.sums import SCALAR
from apserver.jit import kernel
from apserver.simd.tickets import claimed
from apserver.simd.values import LANES
from apserver.switching.weights import Weights


@kernel
def mix(
    tickets: Ints,
    frame: Frame,
    weights: Weights,
    energies: tuple[Floats, Floats, Floats],
    through_average: Floats,
    out: tuple[Floats, Floats, Floats],
    totals: Floats,
) -> None:
    """E_i = λ_i (E_i^fast + offset) + (1 - λ_i) E_i^precise (equation 4), and the forces.

    energies         the sums of the fast and the precise model, and each species' offset in eV
    through_average  the sums of the ∇λ force through w(r)
    out              forces (atoms, 3), which are added to; E_i and λ_i (atoms,)
    totals           (blocks, 2) Σ E_i, and Σ |F|, which is finite only if every force is
    """
    fast, precise, offsets = energies
    forces, atom_energies, switching = out
    for block in claimed(tickets, len(frame.blocks)):
        energy = size = 0.0
        first, end = groups_of(frame, block)
        for slot in range(first * LANES, end * LANES):
            atom, group, lane = frame.atoms[slot], slot // LANES, slot % LANES
            if atom < 0:
                continue
            of_fast = fast[group, SCALAR, lane] + offsets[frame.species[slot]]
            own = (
                weights.fast[slot] * of_fast + weights.precise[slot] * precise[group, SCALAR, lane]
            )
            atom_energies[atom], switching[atom] = own, weights.fast[slot]
            energy += own
            for axis in range(3):
                at = group, axis, lane
                forces[atom, axis] += fast[at] + precise[at] + through_average[at]
                size += abs(forces[atom, axis])
        totals[block, 0], totals[block, 1] = energy, size
