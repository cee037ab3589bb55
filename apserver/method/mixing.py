"""Put the parts of a result together, in the user's order of atoms."""

from typing import NamedTuple

from apserver.geometry.placement import Placement, groups_of
from apserver.geometry.sums import SCALAR
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import inner
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.weights import Weights


class Energies(NamedTuple):
    """Both models at fixed weights."""

    fast: Floats  # (groups, 4, 8) force, with that of the seam term, and E_i
    precise: Floats
    offsets: Floats  # (species,) eV on the fast model
    seam: Floats  # (2, slots) G_i and the atom's share of Σ λ G; or (0, 0)
    virial: Floats
    atom_virials: Floats  # (slots, 6); empty if not wanted


class Extremes(NamedTuple):
    """Of one step. They cost next to nothing, and tell the audit when to look."""

    force: float  # the largest component of λ_i F_i, eV/Å
    switching_force: float  # the largest component of the ∇λ force
    energy: float  # the largest λ_i |E_i - the usual one|, eV


@inner
def _fast_energy(placed: Placement, energies: Energies, slot: int) -> float:
    own = (
        energies.fast[slot // LANES, SCALAR, slot % LANES] + energies.offsets[placed.species[slot]]
    )
    return float(own)


@team_kernel
def weigh_gaps(
    tickets: Ints, placed: Placement, weights: Weights, energies: Energies, by_d: Floats
) -> None:
    """Set ∂E/∂d_i = (E_i^fast + offset + G_i - E_i^precise) λ′(d_i) for the mixed atoms."""
    for block in claimed(tickets, len(placed.blocks)):
        if weights.counts[2, block] == 0.0:
            continue
        first, end = groups_of(placed, block)
        for slot in range(first * LANES, end * LANES):
            if weights.slopes[slot] != 0.0:
                gap = _fast_energy(placed, energies, slot)
                gap -= energies.precise[slot // LANES, SCALAR, slot % LANES]
                if len(energies.seam):
                    gap += energies.seam[0, slot]
                by_d[slot] = gap * weights.slopes[slot]


@team_kernel
def mix(
    tickets: Ints,
    placed: Placement,
    weights: Weights,
    energies: Energies,
    through_switch: Floats,
    usual: Floats,
    still: float,
    out: tuple[Floats, Floats, Floats],
    totals: Floats,
) -> None:
    """E_i = λ_i (E_i^fast + offset) + (1 - λ_i) E_i^precise (equation 4), and the forces.

    through_switch  (groups, 4, 8) the part of the ∇λ force that is by slot
    usual           (species,) the E_i from which `Extremes.energy` is measured
    still           eV/Å; an atom is still if every component of its force is below it
    out             forces (atoms, 3), which hold the rest of the ∇λ force; E_i and λ_i (atoms,)
    totals          (7, blocks) Σ E_i; Σ |F|, which is finite only if every force is; the still
                    atoms; `Extremes`; and the atom with that `switching_force`
    """
    fast, precise = energies.fast, energies.precise
    forces, atom_energies, switching = out
    for block in claimed(tickets, len(placed.blocks)):
        energy = size = resting = strongest = of_switch = strangest = 0.0
        first, end = groups_of(placed, block)
        most_pushed = placed.atoms[first * LANES]
        for slot in range(first * LANES, end * LANES):
            atom, group, lane = placed.atoms[slot], slot // LANES, slot % LANES
            if atom < 0:
                continue
            own = weights.fast[slot] * _fast_energy(placed, energies, slot)
            own += weights.precise[slot] * precise[group, SCALAR, lane]
            if len(energies.seam):
                own += energies.seam[1, slot]
            atom_energies[atom], switching[atom] = own, weights.fast[slot]
            energy += own
            strangest = max(strangest, weights.fast[slot] * abs(own - usual[placed.species[slot]]))
            largest = 0.0
            for axis in range(3):
                at = group, axis, lane
                push = abs(forces[atom, axis] + through_switch[at])
                most_pushed = atom if push > of_switch else most_pushed
                of_switch = max(of_switch, push)
                forces[atom, axis] += fast[at] + precise[at] + through_switch[at]
                size += abs(forces[atom, axis])
                largest = max(largest, abs(forces[atom, axis]))
            strongest = max(strongest, weights.fast[slot] * largest)
            resting += largest < still
        for row, value in enumerate((energy, size, resting, strongest, of_switch, strangest)):
            totals[row, block] = value
        totals[6, block] = most_pushed
