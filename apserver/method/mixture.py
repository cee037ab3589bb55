"""One evaluation of the conservative adaptive-precision potential.

Immel, Drautz and Sutmann, arXiv:2512.07693; the equation numbers here are that paper's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.border import ALONE, Border
from apserver.geometry.cell import Periodicity
from apserver.geometry.overlap import check_overlap
from apserver.geometry.placement import Placement, in_atom_order, light_tasks
from apserver.geometry.sums import SCALAR
from apserver.geometry.tally import as_rows, zero_slot_virials
from apserver.method.mixing import Energies, Extremes, mix, weigh_gaps
from apserver.method.rest import Rest
from apserver.method.result import Counts, Result
from apserver.method.seam.file import SeamFile
from apserver.method.seam.model import Seam
from apserver.method.shared_moments import SharedMoments
from apserver.models.triplets.model import Triplets
from apserver.parallel.engine import Engine, Evaluators
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.clock import Clock
from apserver.runtime.simd.values import LANES
from apserver.runtime.streams import zeros
from apserver.switching.aggregates.average import Thresholds
from apserver.switching.aggregates.kinds import (
    Aggregate,
    Given,
    HaloSum,
    Peak,
    PlainMean,
    VectorMean,
)
from apserver.switching.coverage import Coverage
from apserver.switching.descriptors.combined import Descriptors
from apserver.switching.descriptors.csp import UNPAIRED
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.novelty import Novelty
from apserver.switching.settings import Switching
from apserver.switching.weights import Weights, empty_weights, find_weights


class Switch(NamedTuple):
    """The steps from positions to λ. The middle two are left out when every λ is fixed."""

    placed: Placement
    field: Field | None
    aggregate: Aggregate | None
    descriptor: Floats  # (slots,) d
    weights: Weights


class Mixture:
    """The two models and the switch between them, for all atoms or those of one rank."""

    border: Border = ALONE
    models: Evaluators
    descriptors: Descriptors
    periodicity: Periodicity
    fixed: Floats  # (atoms,) λ, or -1 for an atom that is free
    _all_fixed: bool
    _orphans: Flags
    _shared: SharedMoments | None = None

    def __init__(
        self, engine: Engine, structure: Structure, settings: Switching, seam: SeamFile | None
    ) -> None:
        self.engine, self.team = engine, engine.team
        self.structure, self.settings = structure, settings
        # By elements. Changed potentials share these, so that a swap builds no table.
        self._prepared: dict[tuple[str, ...], tuple[Coverage, Seam | None]] = {}
        self._shared_moments: dict[tuple[Triplets, Novelty], SharedMoments] = {}
        self._seam_file = seam
        self._take_elements(structure.elements)
        self.offsets: Floats = np.zeros(len(structure.elements))  # eV on the fast model
        self.limits = Thresholds(settings.d_lo, settings.d_hi, settings.inner_radius, settings.r_hi)
        self.rest = Rest() if engine.is_mixed else None
        self.clock = Clock()
        self.counts = Counts(0, 0, 0)  # in the latest result
        self.extremes = Extremes(0.0, 0.0, 0.0)
        self.most_pushed = 0  # of the own atoms, the one with the largest ∇λ force
        self.switching_virial: Floats = np.zeros((3, 3))  # the part that comes from ∇λ
        self.usual_energies: Floats = np.zeros(len(structure.elements))  # for `extremes` alone
        self._has_run = False  # the first step runs every kernel, so that none compiles later
        self.reach = max(settings.r_hi, engine.fast.reach, engine.precise.reach)

    @property
    def depth(self) -> float:
        """Å; nothing farther from an atom bears on its two energies or its G."""
        seam = 0.0 if self._seam_file is None else 2 * self._seam_file.knots.cutoff
        return max(self.engine.fast.reach, self.engine.precise.reach, seam)

    def place(self, positions: Floats, cell: Floats) -> Placement:
        raise NotImplementedError

    def hold(self, fixed: Floats) -> None:
        """`fixed` (atoms,) is λ, or -1 for an atom that is free.

        A free atom that a change has left without pairs is held precise.
        """
        # Thresholds beyond an unpaired atom's g are how a configuration asks for no precise atom.
        if self._orphans.any() and self.settings.d_lo < UNPAIRED:
            fixed = np.where(self._orphans & (fixed < 0), 0.0, fixed)
        self.fixed, self._all_fixed = fixed, not self.border.any(fixed.min(initial=0.0) < 0)

    def compute(
        self, positions: Floats, cell: Floats, descriptor: bool = False, atom_virials: bool = False
    ) -> Result:
        """Positions (atoms, 3) and cell (3, 3) are C-ordered float64, in Å."""
        evaluate = partial(self._evaluate, positions, cell, descriptor, atom_virials)
        if self.rest is None:
            return evaluate(0.0)[0]
        return self.rest.choose(evaluate, self._in_double)

    @contextmanager
    def _in_double(self) -> Iterator[None]:
        """Use the models in double precision meanwhile."""
        usual = self.models
        try:
            self.models = self.engine.evaluators_in_double(self.structure.elements)
            self._shared = self._share_moments()
            yield
        finally:
            self.models = usual
            self._shared = self._share_moments()

    def _evaluate(
        self, positions: Floats, cell: Floats, descriptor: bool, atom_virials: bool, still: float
    ) -> tuple[Result, float]:
        """Also return the share of the atoms whose force is below `still`."""
        switch = self.switch(positions, cell, descriptor)
        placed, weights, border = switch.placed, switch.weights, self.border
        self.coverage.check(placed, weights.fast, border)
        counts = border.total(np.array([*weights.counts.sum(axis=1).tolist(), len(positions)]))
        need_fast, need_precise, sloping, count = map(int, counts.tolist())

        has_seam = (need_fast > 0 and need_precise > 0) or not self._has_run
        energies = self.energies(placed, weights.fast, weights.precise, has_seam, atom_virials)

        forces = Forces.zeros(placed, len(positions), atom_virials, self.team)
        of_switch: Floats = np.zeros((3, 3))
        if sloping or not self._has_run:
            of_switch = self._add_switching_forces(switch, energies, forces)
        d_by_slot = switch.descriptor
        del switch  # the descriptor's arrays make room for the result
        self.clock.lap("gradient")

        out = forces.by_atom, np.empty(len(positions)), np.empty(len(positions))
        totals = np.empty((7, len(placed.blocks)))
        given = placed, weights, energies, forces.by_slot, self.usual_energies, still
        self.team.run(mix, light_tasks(placed), *given, out, totals)
        own = totals[:3].sum(axis=1), energies.virial.ravel(), of_switch.ravel()
        if not np.isfinite((sums := border.total(np.concatenate(own))).sum()):
            raise self._not_finite(placed)
        virial, self.switching_virial = sums[3:].reshape(2, 3, 3)
        self.extremes = Extremes(*border.greatest(totals[3:6].max(axis=1, initial=0.0)).tolist())
        self.most_pushed = int(totals[6, totals[4].argmax()]) if totals.size else 0
        self.counts = Counts(
            count - need_precise, need_fast + need_precise - count, count - need_fast
        )
        self._has_run = True
        d = in_atom_order(border.own(placed), d_by_slot) if descriptor else np.empty(0)
        by_atom = forces.atom_virials
        if atom_virials:
            border.collect(by_slot := energies.atom_virials + as_rows(forces.slot_virials))
            by_atom += in_atom_order(border.own(placed), by_slot)
        self.clock.lap("mix")
        virial = virial + self.switching_virial
        return Result(float(sums[0]), out[0], virial, *out[1:], d, by_atom), sums[2] / max(count, 1)

    def switch(self, positions: Floats, cell: Floats, descriptor: bool) -> Switch:
        """Find g, d and λ. Without `descriptor`, d is found only where λ depends on it."""
        self.clock.start()
        placed = self.place(positions, cell)
        self.clock.lap("place")

        field = aggregate = None
        if descriptor or not self._all_fixed:
            field = self.descriptors.at(positions, cell, placed)
            self.clock.lap("csp")
            aggregate = self._aggregate(
                Given(placed, self.limits, field.values, self.team, self.border), descriptor
            )
        d = zeros(self.team, len(placed.atoms)) if aggregate is None else aggregate.descriptor
        weights = empty_weights(placed)
        self.team.run(
            find_weights, light_tasks(placed), placed, self.limits, d, self.fixed, weights
        )
        self.border.clear(weights.fast, weights.precise)
        self.clock.lap("average")
        return Switch(placed, field, aggregate, d, weights)

    def energies(
        self,
        placed: Placement,
        fast: Floats,
        precise: Floats,
        has_seam: bool,
        atom_virials: bool = False,
    ) -> Energies:
        """Evaluate both models, and the seam term, for weights (slots,)."""
        of_fast, of_precise = self.models.compute(
            placed, fast, precise, self._shared, atom_virials, self.border
        )
        self.clock.lap("ace")
        self.clock.move(self.models.fast_seconds, "ace", "eam")
        seam: Floats = np.empty((0, 0))
        virial = of_fast.virial + of_precise.virial
        by_slot = of_fast.atom_virials + of_precise.atom_virials
        if self._seam is not None and has_seam:
            shares = zero_slot_virials(placed, atom_virials)
            seam, of_seam = self._seam.compute(placed, fast, of_fast.sums, shares, self.border)
            virial += of_seam
            by_slot += as_rows(shares)
            self.clock.lap("seam")
        self.border.collect(of_fast.sums, of_precise.sums)
        return Energies(of_fast.sums, of_precise.sums, self.offsets, seam, virial, by_slot)

    def gaps(self, positions: Floats, cell: Floats, atoms: Ints) -> Floats:
        """Return E^fast + G - E^precise of some atoms, without offsets."""
        placed, border = self.place(positions, cell), self.border
        names = border.named(placed).atoms
        is_chosen = np.isin(names, atoms) & (border.own(placed).atoms >= 0)
        weights = 0.5 * is_chosen  # as mixed atoms, which have a G
        with self._in_double():
            energies = self.energies(placed, weights, weights, has_seam=True)
        gaps: Floats = (energies.fast[:, SCALAR] - energies.precise[:, SCALAR]).ravel()
        gaps += energies.seam[0] if len(energies.seam) else 0.0
        names, gaps = border.joined(names[is_chosen]), border.joined(gaps[is_chosen])
        order = np.argsort(names)
        return gaps[order[np.searchsorted(names[order], atoms)]]

    def sample_of_groups(self, positions: Floats, cell: Floats, most: int) -> Ints:
        """Return (groups, 8) atoms that are close together, or -1."""
        placed, border = self.place(positions, cell), self.border
        groups = border.evenly(np.flatnonzero(border.own(placed).atoms[::LANES] >= 0), most)
        return border.joined(border.named(placed).atoms.reshape(-1, LANES)[groups])

    def _for(self, structure: Structure) -> Self:
        """Return a copy for other atoms. Offsets follow their elements; that of a new one is 0."""
        other = copy(self)
        other.structure, other.clock = structure, Clock()
        other._take_elements(structure.elements)
        other.offsets = self._by_element(self.offsets, structure.elements)
        other.usual_energies = self._by_element(self.usual_energies, structure.elements)
        return other

    def _take_elements(self, elements: tuple[str, ...]) -> None:
        engine, file = self.engine, self._seam_file
        if elements not in self._prepared:
            self._prepared[elements] = (
                Coverage(engine.fast, engine.precise, elements, self.team),
                None if file is None else Seam(file, elements, self.team),
            )
        self.coverage, self._seam = self._prepared[elements]
        self.models = engine.evaluators_for(elements)

    def _by_element(self, values: Floats, elements: tuple[str, ...]) -> Floats:
        known = dict(zip(self.structure.elements, values, strict=True))
        return np.array([known.get(element, 0.0) for element in elements])

    def _share_moments(self) -> SharedMoments | None:
        fast, descriptors = self.models.fast, self.descriptors
        for k, member in enumerate(descriptors.members):
            if not (isinstance(fast, Triplets) and isinstance(member, Novelty)):
                continue
            if (key := (fast, member)) not in self._shared_moments:
                if not SharedMoments.suits(fast, member):
                    continue
                self._shared_moments[key] = SharedMoments(fast, member, self.team)
            descriptors.in_use[k] = shared = self._shared_moments[key]
            return shared
        return None

    def _aggregate(self, given: Given, everywhere: bool) -> Aggregate:
        if self.settings.aggregate == "halo":
            return HaloSum(given, self.settings.step)
        if self.settings.aggregate == "peak":
            return Peak(given, self.settings.step)
        if self.descriptors.is_one_positive:
            return PlainMean(given, self.fixed, everywhere, self.models.is_single)
        return VectorMean(given)

    def _add_switching_forces(self, switch: Switch, energies: Energies, forces: Forces) -> Floats:
        """Equation B4, from the gaps through d and g to the atoms. Return the virial."""
        placed, field, aggregate, _, weights = switch
        tasks = int(np.count_nonzero(weights.counts[2]))
        if field is None or aggregate is None:
            return np.zeros((3, 3))
        by_d = zeros(self.team, len(placed.atoms))
        self.team.run(weigh_gaps, 1 + tasks // 64, placed, weights, energies, by_d)
        by_g, virial = aggregate.pull_back(by_d, forces, tasks)
        virial = virial + field.add_forces(by_g, forces, 2 * tasks)
        self.border.collect(forces.by_slot)
        return virial

    def _not_finite(self, placed: Placement) -> InputError:
        with self.border.together():
            check_overlap(self.border.named(placed))
        return InputError(
            "the potentials give no finite energy or force for these positions. Check for atoms "
            "far closer than the potentials were made for, and shorten the time step."
        )
