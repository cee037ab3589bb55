"""One evaluation of the conservative adaptive-precision potential.

Immel, Drautz and Sutmann, arXiv:2512.07693; the equation numbers here are that paper's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.border import Border
from apserver.geometry.placement import Placement, in_atom_order, light_tasks
from apserver.geometry.sums import SCALAR
from apserver.method.mixing import (
    Diagnostics,
    FastAlone,
    find_energies,
    mix,
    not_finite,
    weighted_gaps,
)
from apserver.method.mixture import Mixture
from apserver.method.result import Counts, Result
from apserver.models.contract import Contribution
from apserver.runtime.arrays import Floats
from apserver.runtime.clock import Clock
from apserver.runtime.ranks import Ranks
from apserver.runtime.streams import zeros
from apserver.switching.aggregates.disorder import WithDisorder
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.aggregates.kinds import (
    Aggregate,
    HaloSum,
    Peak,
    PlainMean,
    VectorMean,
    thresholds_of,
)
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.weights import Weights, empty_weights, find_weights

LEAST_STILL = 1 / 3  # of the atoms of a structure at rest; others may be at a surface or clamped


class Step(NamedTuple):
    """One evaluation: what it was given, its result, and what the audit and the log learn of it."""

    mixture: Mixture
    positions: Floats
    cell: Floats
    result: Result
    counts: Counts
    diagnostics: Diagnostics
    seconds: dict[str, float]  # by phase
    alone: FastAlone | None = None  # if every atom is held fast

    @property
    def is_at_rest(self) -> bool:
        return self.diagnostics.still / sum(self.counts) >= LEAST_STILL

    @property
    def is_surely_at_rest(self) -> bool:
        return self.diagnostics.surely_still / sum(self.counts) >= LEAST_STILL


def evaluate(
    mixture: Mixture,
    positions: Floats,
    cell: Floats,
    descriptor: bool = False,
    atom_virials: bool = False,
    usual: Floats | None = None,
    alone: FastAlone | None = None,
) -> Step:
    """The method. Positions (atoms, 3) and cell (3, 3) are C-ordered float64, in Å.

    The flags ask for those fields of the result, and `usual` is as in `mix`. `alone` is of a step
    with the same positions, whose work is then not done again.
    """
    clock, team, scheme = Clock(), mixture.team, mixture.settings.nonconservative
    placed = mixture.place(positions, cell)
    clock.lap("place")

    # g_i, such as the centrosymmetry of equation B3. If every λ is fixed, nothing needs it.
    is_needed = descriptor or not mixture.is_all_fixed
    g = mixture.descriptors.at(positions, cell, placed) if is_needed else None
    clock.lap("csp")

    # d_i from the g around each atom (equation 6), and λ_i = f^trans(d_i) (equation 2).
    aggregate = g and _aggregate(mixture, placed, g, descriptor)
    d = aggregate.descriptor if aggregate else zeros(team, len(placed.atoms))
    weights = _weights(mixture, placed, d)
    mixture.models.coverage.check(
        placed, weights.fast, mixture.fixed, mixture.settings, mixture.domain
    )
    counts, has_slopes = _count(weights, len(positions), mixture.ranks)
    has_both = max(counts.fast, counts.precise) < sum(counts)
    clock.lap("average")

    # E = Σ λ_i E_i^fast + (1 - λ_i) E_i^precise (equation 4), with its forces at fixed λ.
    alone = alone if alone and alone.suits(mixture, placed) else None
    energies = find_energies(
        mixture, placed, weights.fast, weights.precise, clock, has_both, atom_virials, alone
    )

    # The rest of the force, -Σ Δ_i ∇λ_i (equation 5), goes back through d and g (equation B4).
    forces, virial = Forces.zeros(placed, len(positions), atom_virials, team), np.zeros((3, 3))
    if g and aggregate and has_slopes and scheme not in ("no-gradient", "force-mixing"):
        by_d = weighted_gaps(placed, energies, weights.slopes, team)
        virial += _pull_back(by_d, aggregate, g, weights, forces, mixture.domain)
    del g, aggregate  # their arrays make room for the result
    clock.lap("gradient")

    usual = np.zeros(len(mixture.elements)) if usual is None else usual
    result, diagnostics = mix(mixture, placed, weights, energies, forces, virial, usual)
    if descriptor:
        result = replace(result, descriptor=in_atom_order(mixture.domain.own(placed), d))
    if scheme == "force-mixing" and has_both:
        result = replace(result, forces=_mixed_forces(mixture, placed, weights))
    clock.lap("mix")
    step = Step(mixture, positions, cell, result, counts, diagnostics, clock.seconds)
    if mixture.is_all_fixed and counts.fast == sum(counts):
        whole = Contribution(energies.fast, energies.virial, energies.atom_virials)
        return step._replace(alone=FastAlone(placed, mixture.models.fast, whole))
    return step


def take_step(
    mixture: Mixture,
    positions: Floats,
    cell: Floats,
    descriptor: bool = False,
    atom_virials: bool = False,
    usual: Floats | None = None,
    was_at_rest: bool = False,
    alone: FastAlone | None = None,
) -> Step:
    """Like `evaluate`, but a structure at rest is evaluated in double precision.

    Near a minimum, the noise of float32 is as large as what a step changes. A minimiser then
    stalls, or takes the noise for curvature. The forces in mixed precision decide what is at rest,
    and `was_at_rest` only says which precision to try first.
    """

    def step_of(own: Mixture) -> Step:
        return evaluate(own, positions, cell, descriptor, atom_virials, usual, alone)

    if not mixture.engine.is_single:
        return step_of(mixture)
    if was_at_rest:
        if (step := step_of(mixture.in_double())).is_surely_at_rest:
            return step
        del step  # it is as large as the system
    if not (step := step_of(mixture)).is_at_rest:
        return step
    del step
    return step_of(mixture.in_double())


def step_at(mixture: Mixture, frame: Structure, descriptor: bool = False) -> Step:
    return take_step(mixture, frame.positions, frame.cell, descriptor)


class Switch(NamedTuple):
    """The first half of a step, from the positions to λ. All are by slot."""

    placed: Placement
    g: Field
    aggregate: Aggregate
    weights: Weights


def switch_at(mixture: Mixture, positions: Floats, cell: Floats, everywhere: bool = True) -> Switch:
    """Without `everywhere`, d is found only where λ depends on it."""
    placed = mixture.place(positions, cell)
    g = mixture.descriptors.at(positions, cell, placed)
    aggregate = _aggregate(mixture, placed, g, everywhere)
    return Switch(placed, g, aggregate, _weights(mixture, placed, aggregate.descriptor))


def load_kernels(step: Step) -> None:
    """Run what a step leaves out while no atom is mixed, so that nothing compiles in mid-run."""
    mixture, team = step.mixture, step.mixture.team
    if step.diagnostics.switching_virial.any() or mixture.is_all_fixed:
        return
    placed, g, aggregate, weights = switch_at(mixture, step.positions, step.cell, False)
    nothing = zeros(team, len(placed.atoms))
    energies = find_energies(mixture, placed, nothing, nothing, Clock())
    by_d = weighted_gaps(placed, energies, nothing, team)
    forces = Forces.zeros(placed, len(step.positions), False, team)
    _pull_back(by_d, aggregate, g, weights, forces, mixture.domain)


def _aggregate(mixture: Mixture, placed: Placement, g: Field, everywhere: bool) -> Aggregate:
    settings, team, domain = mixture.settings, mixture.team, mixture.domain
    if settings.aggregate == "mean" and mixture.descriptors.is_one_positive:
        fixed, is_single = mixture.fixed, mixture.models.is_single
        return PlainMean(placed, settings, g.values, team, domain, fixed, everywhere, is_single)
    if settings.aggregate == "mean":
        return VectorMean(placed, settings, g.values, team, domain)
    kind = Peak if settings.aggregate == "peak" else HaloSum
    if settings.disorder:
        return WithDisorder(placed, settings, g.values, team, domain, kind, everywhere)
    return kind(placed, settings, g.values, team, domain, everywhere)


def _weights(mixture: Mixture, placed: Placement, d: Floats) -> Weights:
    weights, limits = empty_weights(placed), thresholds_of(mixture.settings)
    mixture.team.run(find_weights, light_tasks(placed), placed, limits, d, mixture.fixed, weights)
    mixture.domain.clear(weights.fast, weights.precise)
    return weights


def _count(weights: Weights, atoms: int, ranks: Ranks) -> tuple[Counts, bool]:
    """Also say if any λ has a slope."""
    own = np.array([*weights.counts.sum(axis=1).tolist(), atoms])
    need_fast, need_precise, sloping, count = map(int, ranks.total(own).tolist())
    mixed = need_fast + need_precise - count
    return Counts(need_fast - mixed, mixed, need_precise - mixed), sloping > 0


def _pull_back(
    by_d: Floats, aggregate: Aggregate, g: Field, weights: Weights, forces: Forces, border: Border
) -> Floats:
    """Add the forces that follow from ∂E/∂d (slots,), and return their virial."""
    tasks = int(np.count_nonzero(weights.counts[2]))
    by_g, virial = aggregate.pull_back(by_d, forces, tasks)
    virial = virial + g.add_forces(by_g, forces, 2 * tasks)
    border.collect(forces.by_slot)
    return virial


def _mixed_forces(mixture: Mixture, placed: Placement, weights: Weights) -> Floats:
    """F_i = λ_i F_i^fast + (1 - λ_i) F_i^precise (equation 3), which conserves nothing.

    These forces have no energy and no virial, so a result keeps those at fixed λ.
    """
    # A whole precise force needs the energies of all the atom's neighbours.
    needed = within(placed, weights.precise > 0, mixture.engine.precise.reach, mixture.team)
    is_atom = placed.atoms >= 0
    whole = find_energies(mixture, placed, is_atom * 1.0, needed * 1.0, Clock(), has_seam=False)
    fast, precise = (each[:, :SCALAR].swapaxes(1, 2).reshape(-1, 3) for each in whole[:2])
    forces = in_atom_order(
        placed, weights.fast[:, None] * fast + weights.precise[:, None] * precise
    )
    if not np.isfinite(forces).all():
        raise not_finite(mixture, placed)
    return forces
