"""Both models' energies at fixed λ, the gap between them, and their mix into one result."""

from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from apserver.errors import InputError
from apserver.geometry.border import Border
from apserver.geometry.overlap import check_duplicates, check_overlap
from apserver.geometry.placement import (
    Placement,
    any_nonzero,
    groups_of,
    in_atom_order,
    light_tasks,
)
from apserver.geometry.sums import SCALAR
from apserver.geometry.tally import as_rows, zero_slot_virials
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.models.contract import Contribution, Evaluator
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.clock import Clock
from apserver.runtime.jit import inner
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.descriptors.field import Forces
from apserver.switching.weights import Weights

STILL = 0.02  # eV/Å on every component; in a metal, the thermal force at about 1 K
SURELY_STILL = 0.019  # in double precision; rounding cannot then raise a force to `STILL`
NO_SEAM: Floats = np.empty((0, 0))


class Energies(NamedTuple):
    """Both models and the seam term, by slot and at fixed weights."""

    fast: Floats  # (groups, 4, 8) force, with that of the seam term, and E_i
    precise: Floats
    offsets: Floats  # (species,) eV on the fast model
    seam: Floats  # (2, slots) G_i and the atom's share of Σ λ G; or NO_SEAM
    virial: Floats  # of all three
    precise_virial: Floats
    atom_virials: Floats  # (slots, 6); empty if not wanted


class FastAlone(NamedTuple):
    """The fast model with weight 1 on every atom, by slot, which a mixed step can start from."""

    placed: Placement
    evaluator: Evaluator  # it tells the elements and the precision
    contribution: Contribution

    def suits(self, mixture: Mixture, placed: Placement) -> bool:
        """Say if its slots are still those of the same positions. All ranks call it."""
        is_same = self.evaluator is mixture.models.fast and all(
            map(np.array_equal, self.placed[:3], placed[:3])
        )
        return not mixture.ranks.any(not is_same)

    def less(self, part: Contribution, border: Border) -> Contribution:
        """Given the fast model with weights 1 - λ, return it with λ. `part` is overwritten."""
        whole, sums = self.contribution, part.sums
        border.clear(whole.sums)
        np.subtract(whole.sums, sums, out=sums)
        sums[:, SCALAR] = whole.sums[:, SCALAR]
        by_slot = part.atom_virials
        by_slot = whole.atom_virials - by_slot if len(by_slot) else by_slot
        return Contribution(sums, whole.virial - part.virial, by_slot)


class Extremes(NamedTuple):
    """The largest values of one step, which tell the audit when to look."""

    force: float  # the largest component of λ_i F_i, eV/Å
    switching_force: float  # the largest component of the ∇λ force
    energy: float  # the largest λ_i |E_i - the usual one|, eV


class _BlockSums(NamedTuple):
    """What `_mix` finds in each block. All are (blocks,)."""

    energy: Floats
    force_size: Floats  # Σ |F|, which is finite only if every force is
    still: Floats  # atoms
    surely_still: Floats
    force: Floats  # this and the next two are as in `Extremes`
    switching_force: Floats
    strangest_energy: Floats
    most_pushed: Floats  # the atom with that `switching_force`


class Diagnostics(NamedTuple):
    """What else a step finds. All but the last count every rank."""

    switching_virial: Floats  # the part that comes from ∇λ
    still: float  # atoms whose force is below `STILL`
    surely_still: float
    extremes: Extremes
    most_pushed: int  # of the own atoms, the one with the largest ∇λ force


def find_energies(
    mixture: Mixture,
    placed: Placement,
    fast: Floats,
    precise: Floats,
    clock: Clock,
    has_seam: bool = True,
    atom_virials: bool = False,
    alone: FastAlone | None = None,
) -> Energies:
    """Evaluate both models, and the seam term, for their weights (slots,).

    With `alone`, the fast model runs only where it is to be taken back.
    """
    domain, shared = mixture.domain, mixture.descriptors.shared
    of_fast, of_precise, fast_seconds = mixture.models.compute(
        placed, precise if alone else fast, precise, shared, atom_virials, domain
    )
    of_fast = alone.less(of_fast, domain) if alone else of_fast
    clock.lap("ace")
    clock.move(fast_seconds, "ace", "eam")
    terms, virial = NO_SEAM, of_fast.virial + of_precise.virial
    by_slot = of_fast.atom_virials + of_precise.atom_virials
    if has_seam and (seam := mixture.seams.of(mixture.elements)):
        shares = zero_slot_virials(placed, atom_virials)
        terms, of_seam = seam.compute(placed, fast, of_fast.sums, shares, domain)
        virial += of_seam
        by_slot += as_rows(shares)
        clock.lap("seam")
    domain.collect(of_fast.sums, of_precise.sums)
    return Energies(
        of_fast.sums, of_precise.sums, mixture.offsets, terms, virial, of_precise.virial, by_slot
    )


def weighted_gaps(placed: Placement, energies: Energies, factors: Floats, team: Team) -> Floats:
    """Return factor_i Δ_i (slots,), with the gap Δ_i = E_i^fast + offset + G_i - E_i^precise.

    Where a factor is not 0, both models must have had a weight.
    """
    out = zeros(team, len(factors))
    team.run(_weigh_gaps, light_tasks(placed), placed, energies, factors, out)
    return out


def mix(
    mixture: Mixture,
    placed: Placement,
    weights: Weights,
    energies: Energies,
    forces: Forces,
    switching_virial: Floats,
    usual: Floats,
) -> tuple[Result, Diagnostics]:
    """Add the models to the ∇λ `forces`, in the user's order of atoms. The result has no d.

    `usual` (species,) are the E_i from which `Extremes.energy` is measured.
    """
    domain, count = mixture.domain, len(forces.by_atom)
    out = forces.by_atom, np.empty(count), np.empty(count)
    found = _BlockSums(*np.empty((len(_BlockSums._fields), len(placed.blocks))))
    tasks = light_tasks(placed)
    mixture.team.run(_mix, tasks, placed, weights, energies, forces.by_slot, usual, out, found)
    sums = np.sum([found.energy, found.force_size, found.still, found.surely_still], axis=1)
    sums = domain.ranks.total(np.concatenate([sums, energies.virial, switching_virial], axis=None))
    if not np.isfinite(sums.sum()):
        raise not_finite(mixture, placed)
    (energy, _, still, surely_still), virials = sums[:4].tolist(), sums[4:].reshape(2, 3, 3)
    largest = found.force, found.switching_force, found.strangest_energy
    extremes = Extremes(*domain.ranks.greatest(np.max(largest, axis=1, initial=0.0)).tolist())
    most_pushed = int(found.most_pushed[found.switching_force.argmax()]) if count else 0
    if len(atom_virials := forces.atom_virials):
        domain.collect(by_slot := energies.atom_virials + as_rows(forces.slot_virials))
        atom_virials += in_atom_order(domain.own(placed), by_slot)
    result = Result(energy, out[0], virials.sum(axis=0), out[1], out[2], np.empty(0), atom_virials)
    return result, Diagnostics(virials[1], still, surely_still, extremes, most_pushed)


def not_finite(mixture: Mixture, placed: Placement) -> InputError:
    named = mixture.domain.named(placed)
    with mixture.ranks.together():
        check_duplicates(named, np.array([atomic_numbers[each] for each in mixture.elements]))
    with mixture.ranks.together():
        check_overlap(named)
    return InputError(
        "the potentials give no finite energy or force for these positions. Check for atoms "
        "far closer than the potentials were made for, and shorten the time step."
    )


@inner
def _fast_energy(placed: Placement, energies: Energies, slot: int) -> float:
    own = (
        energies.fast[slot // LANES, SCALAR, slot % LANES] + energies.offsets[placed.species[slot]]
    )
    return float(own)


@team_kernel
def _weigh_gaps(
    tickets: Ints, placed: Placement, energies: Energies, factors: Floats, out: Floats
) -> None:
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(factors, first, end):
            continue
        for slot in range(first * LANES, end * LANES):
            if factors[slot] != 0.0:
                gap = _fast_energy(placed, energies, slot)
                gap -= energies.precise[slot // LANES, SCALAR, slot % LANES]
                if len(energies.seam):
                    gap += energies.seam[0, slot]
                out[slot] = gap * factors[slot]


@team_kernel
def _mix(
    tickets: Ints,
    placed: Placement,
    weights: Weights,
    energies: Energies,
    through_switch: Floats,
    usual: Floats,
    out: tuple[Floats, Floats, Floats],
    found: _BlockSums,
) -> None:
    """E_i = λ_i (E_i^fast + offset) + (1 - λ_i) E_i^precise (equation 4), and the forces.

    through_switch  (groups, 4, 8) the part of the ∇λ force that is by slot
    out             forces (atoms, 3), which hold the rest of the ∇λ force; E_i and λ_i (atoms,)
    """
    fast, precise = energies.fast, energies.precise
    forces, atom_energies, switching = out
    for block in claimed(tickets, len(placed.blocks)):
        energy = size = still = surely_still = strongest = of_switch = strangest = 0.0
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
            still += largest < STILL
            surely_still += largest < SURELY_STILL
        found.energy[block], found.force_size[block] = energy, size
        found.still[block], found.surely_still[block] = still, surely_still
        found.force[block], found.switching_force[block] = strongest, of_switch
        found.strangest_energy[block], found.most_pushed[block] = strangest, most_pushed
