"""The one comparison with the precise model, on any atoms of a step. All here is by slot.

An atom's error of energy is λ_i Δ_i, with the gap Δ_i = E_i^fast + offset + G_i - E_i^precise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.geometry.border import ALONE, Border
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SCALAR
from apserver.geometry.tree import END, FIRST
from apserver.method.mixing import find_energies, weighted_gaps
from apserver.method.step import Step
from apserver.models.contract import Contribution, Evaluator, Model
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.clock import Clock
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.switching.aggregates.halo_sum import within

# Bond cutoffs. Farther atoms of a message-passing model add little to a force, at a great cost.
FORCE_REACH = 2.0


def force_reach(precise: Model) -> float:
    """Return the distance, in Å, of the atoms whose precise energies give the force on one."""
    return min(precise.reach, FORCE_REACH * precise.bond_cutoff)


class Compared(NamedTuple):
    """The precise model on the chosen atoms of a step."""

    errors: Floats  # λ Δ, eV
    energies: Floats  # the precise ones
    forces: Floats  # (groups, 3, 8) of their sum
    virial: Floats  # likewise, on this rank

    def forces_on(self, slots: Ints) -> Floats:
        """They are whole for an atom whose neighbours were all chosen."""
        return self.forces[slots // LANES, :, slots % LANES]


class _Nearby(Evaluator):
    """A fast model that passes over the blocks in which no bond has a weight."""

    def __init__(self, whole: Evaluator) -> None:
        self._whole, self.reach = whole, whole.reach

    def compute(
        self,
        placed: Placement,
        weights: Floats,
        team: Team,
        threads: int,
        atom_virials: bool = False,
        border: Border = ALONE,
    ) -> Contribution:
        is_near = within(placed, weights > 0, self.reach, team, border)
        before = np.append(0, is_near.reshape(-1, LANES).any(axis=1).cumsum())
        first, end = placed.nodes[placed.blocks][:, [FIRST, END]].T
        few = placed._replace(blocks=placed.blocks[before[end] > before[first]])
        return self._whole.compute(few, weights, team, threads, atom_virials, border)


class Comparison:
    """A step beside the precise model, on whichever atoms are chosen."""

    def __init__(self, step: Step, placed: Placement, spacing: float) -> None:
        """`spacing` is the cube root of an atom's volume, Å."""
        self.step, self.result = step, step.result
        self.mixture = replace(step.mixture, models=step.mixture.models.for_samples())
        self.placed, self.spacing, self.budget = placed, spacing, step.mixture.engine.budget
        self.is_atom = step.mixture.domain.own(placed).atoms >= 0
        # Of a part that is cut from a larger system: where a look may start, and what it may reach.
        self.is_own = self.is_whole = self.is_atom
        self.switch = np.zeros(len(placed.atoms))
        self.switch[self.is_atom] = step.result.switching[placed.atoms[self.is_atom]]
        self.is_slow = self.is_atom & (self.switch < 1)

    def marked(self, slots: Ints | int) -> Flags:
        marked = np.zeros_like(self.is_atom)
        marked[slots] = True
        return marked

    def around(self, marked: Flags, spacings: float) -> Flags:
        return within(self.placed, marked, spacings * self.spacing, self.mixture.team)

    def within_reach(self, marked: Flags) -> Flags:
        """Return the atoms whose precise energies give the forces on the marked ones."""
        reach = force_reach(self.mixture.engine.precise)
        return within(self.placed, marked, reach, self.mixture.team)

    def compare(self, chosen: Flags) -> Compared:
        half = 0.5 * chosen  # as mixed atoms, which have a G
        found = find_energies(self.mixture, self.placed, half, half, Clock())
        errors = weighted_gaps(self.placed, found, self.switch * chosen, self.mixture.team)
        energies, forces = found.precise[:, SCALAR].flatten(), 2 * found.precise[:, :SCALAR]
        return Compared(errors, energies, forces, 2 * found.precise_virial)

    def virials(self, slots: Ints) -> Floats:
        """Return (2, 3, 3), in eV: the virials of Σ λ Δ and of Σ λ E^precise, at fixed λ."""
        weights = self.switch * self.marked(slots)
        models, border = self.mixture.models, self.mixture.domain
        nearby = _Nearby(self.mixture.descriptors.shared or models.fast)  # as in the step
        fast, precise, _ = models.compute(self.placed, weights, weights, nearby, False, border)
        return border.ranks.total(np.array([fast.virial - precise.virial, precise.virial]))

    def most_pushed(self) -> int:
        """Return the slot on which the ∇λ force is largest."""
        return int(
            np.argmax(self.is_own & (self.placed.atoms == self.step.diagnostics.most_pushed))
        )
