"""One evaluation of the conservative adaptive-precision potential.

Immel, Drautz and Sutmann, arXiv:2512.07693; the equation numbers here are that paper's.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.overlap import check_overlap
from apserver.geometry.placement import Placement, Placer, in_atom_order, light_tasks
from apserver.geometry.tally import as_rows, zero_slot_virials
from apserver.method.changes import NEW, Numberings
from apserver.method.mixing import Energies, Extremes, mix, weigh_gaps
from apserver.method.result import Counts, Result
from apserver.method.seam.file import SeamFile
from apserver.method.seam.model import Seam
from apserver.method.shared_moments import SharedMoments
from apserver.models.triplets.model import Triplets
from apserver.parallel.engine import Engine
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.clock import Clock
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
from apserver.switching.fixed import FREE
from apserver.switching.settings import Switching
from apserver.switching.weights import Weights, empty_weights, find_weights


class Switch(NamedTuple):
    """The steps from positions to λ. The middle two are left out when every λ is fixed."""

    placed: Placement
    field: Field | None
    aggregate: Aggregate | None
    descriptor: Floats  # (slots,) d
    weights: Weights


class AdaptivePotential:
    """The potential that one reference structure defines. Requests change only its speed."""

    def __init__(
        self,
        engine: Engine,
        structure: Structure,
        settings: Switching,
        fixed: Floats,
        seam: SeamFile | None = None,
    ) -> None:
        self.engine, self.team = engine, engine.team
        self.structure, self.settings = structure, settings
        # By elements. Changed potentials share these, so that a swap builds no table.
        self._prepared: dict[tuple[str, ...], tuple[Coverage, Seam | None]] = {}
        self._shared_moments: dict[tuple[str, ...], SharedMoments] = {}
        self._seam_file = seam
        self._take_elements(structure.elements)
        self.offsets: Floats = np.zeros(len(structure.elements))  # eV on the fast model
        self.limits = Thresholds(settings.d_lo, settings.d_hi, settings.inner_radius, settings.r_hi)
        self.clock = Clock()
        self.counts = Counts(0, 0, 0)  # in the latest result
        self.extremes = Extremes(0.0, 0.0, 0.0)
        self.switching_virial: Floats = np.zeros((3, 3))  # the part that comes from ∇λ
        self.usual_energies: Floats = np.zeros(len(structure.elements))  # for `extremes` alone
        self._has_run = False  # the first step runs every kernel, so that none compiles later
        self.periodicity = Periodicity(structure.cell, structure.periodic, len(structure.positions))
        reach = max(settings.r_hi, engine.fast.reach, engine.precise.reach)
        self.placer = Placer(structure.species, self.team, reach)
        placed = self.place(structure.positions, structure.cell)
        self.descriptors = Descriptors(settings, structure, placed, self.periodicity, self.team)
        self._shared = self._share_moments()
        given = structure, self.periodicity, self.placer, self.descriptors.csp, self.team
        self._numberings: Numberings | None = Numberings(*given)  # None in a changed potential
        self._orphans = self._numberings.own.orphans
        self.hold(fixed)

    def changed(self, structure: Structure, origins: Ints) -> Self:
        """Return the potential for atoms that have come, gone or changed since this reference.

        `origins` (atoms,) is each atom's index in the reference, or -1 for a new one. The energy
        depends on them and the species, and not on the positions or cell of `structure`.
        Offsets follow their elements; that of a new element is 0 until the caller sets it.
        """
        assert self._numberings is not None, "origins count in the reference, so ask its potential"
        numbering = self._numberings.of(structure, np.asarray(origins))
        origins, other = numbering.origins, copy(self)
        other.structure, other.clock, other._numberings = structure, Clock(), None
        other._take_elements(structure.elements)
        other.offsets = self._by_element(self.offsets, structure.elements)
        other.usual_energies = self._by_element(self.usual_energies, structure.elements)
        other.periodicity, other._orphans = numbering.periodicity, numbering.orphans
        other.placer = numbering.placer.with_species(structure.species)
        other.descriptors = self.descriptors.changed(structure, origins, numbering.csp)
        other._shared = other._share_moments()
        other.hold(np.where(origins == NEW, FREE, self.fixed[origins]))
        return other

    def hold(self, fixed: Floats) -> None:
        """`fixed` (atoms,) is λ, or -1 for an atom that is free.

        A free atom that a change has left without pairs is held precise.
        """
        # Thresholds beyond an unpaired atom's g are how a configuration asks for no precise atom.
        if self._orphans.any() and self.settings.d_lo < UNPAIRED:
            fixed = np.where(self._orphans & (fixed < 0), 0.0, fixed)
        self.fixed, self._all_fixed = fixed, bool(fixed.min() >= 0)

    def compute(
        self, positions: Floats, cell: Floats, descriptor: bool = False, atom_virials: bool = False
    ) -> Result:
        """Positions (atoms, 3) and cell (3, 3) are C-ordered float64, in Å."""
        switch = self.switch(positions, cell, descriptor)
        placed, weights = switch.placed, switch.weights
        self.coverage.check(placed, weights.fast)
        need_fast, need_precise, _ = map(int, weights.counts.sum(axis=0))

        has_seam = (need_fast > 0 and need_precise > 0) or not self._has_run
        energies = self.energies(placed, weights.fast, weights.precise, has_seam, atom_virials)

        forces = Forces.zeros(placed, len(positions), atom_virials, self.team)
        self.switching_virial = self._add_switching_forces(switch, energies, forces)
        virial = energies.virial + self.switching_virial
        self.clock.lap("gradient")

        count = len(positions)
        out = forces.by_atom, np.empty(count), np.empty(count)
        totals = np.empty((len(placed.blocks), 5))
        given = placed, weights, energies, forces.by_slot, self.usual_energies
        self.team.run(mix, light_tasks(placed), *given, out, totals)
        if not np.isfinite(totals.sum() + virial.sum()):
            raise self._not_finite(placed)
        self._has_run, self.extremes = True, Extremes(*totals.max(axis=0).tolist()[2:])
        self.counts = Counts(
            count - need_precise, need_fast + need_precise - count, count - need_fast
        )
        d = in_atom_order(placed, switch.descriptor) if descriptor else np.empty(0)
        by_atom = forces.atom_virials
        if atom_virials:
            by_atom += in_atom_order(placed, energies.atom_virials + as_rows(forces.slot_virials))
        self.clock.lap("mix")
        return Result(float(totals[:, 0].sum()), out[0], virial, out[1], out[2], d, by_atom)

    def place(self, positions: Floats, cell: Floats) -> Placement:
        self.check_atom_count(len(positions))
        return self.placer.place(positions, self.periodicity.basis(cell))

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
                Given(placed, self.limits, field.values, self.team), descriptor
            )
        d = zeros(self.team, len(placed.atoms)) if aggregate is None else aggregate.descriptor
        weights = empty_weights(placed)
        self.team.run(
            find_weights, light_tasks(placed), placed, self.limits, d, self.fixed, weights
        )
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
        of_fast, of_precise = self.models.compute(placed, fast, precise, self._shared, atom_virials)
        self.clock.lap("ace")
        self.clock.move(self.models.fast_seconds, "ace", "eam")
        seam: Floats = np.empty((0, 0))
        virial = of_fast.virial + of_precise.virial
        by_slot = of_fast.atom_virials + of_precise.atom_virials
        if self._seam is not None and has_seam:
            shares = zero_slot_virials(placed, atom_virials)
            seam, of_seam = self._seam.compute(placed, fast, of_fast.sums, shares)
            virial += of_seam
            by_slot += as_rows(shares)
            self.clock.lap("seam")
        return Energies(of_fast.sums, of_precise.sums, self.offsets, seam, virial, by_slot)

    def check_atom_count(self, count: int) -> None:
        if count != (known := len(self.structure.positions)):
            raise InputError(
                f"the request has {count} atoms, but the structure has {known}. "
                "Send every atom of `structure`, in its order, or name the right structure."
            )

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
        fast, members, elements = self.models.fast, self.descriptors.in_use, self.structure.elements
        for k, member in enumerate(members):
            if not (isinstance(fast, Triplets) and isinstance(member, Novelty)):
                continue
            if SharedMoments.suits(fast, member):
                if elements not in self._shared_moments:
                    self._shared_moments[elements] = SharedMoments(fast, member, self.team)
                members[k] = shared = self._shared_moments[elements]
                return shared
        return None

    def _aggregate(self, given: Given, everywhere: bool) -> Aggregate:
        if self.settings.aggregate == "halo":
            return HaloSum(given, self.settings.step)
        if self.settings.aggregate == "peak":
            return Peak(given, self.settings.step)
        if self.descriptors.is_one_positive:
            return PlainMean(given, self.fixed, everywhere, self.engine.fast.is_single)
        return VectorMean(given)

    def _add_switching_forces(self, switch: Switch, energies: Energies, forces: Forces) -> Floats:
        """Equation B4, from the gaps through d and g to the atoms. Return the virial."""
        placed, field, aggregate, _, weights = switch
        tasks = int(np.count_nonzero(weights.counts[:, 2]))
        if field is None or aggregate is None or (tasks == 0 and self._has_run):
            return np.zeros((3, 3))
        by_d = zeros(self.team, len(placed.atoms))
        self.team.run(weigh_gaps, 1 + tasks // 64, placed, weights, energies, by_d)
        by_g, virial = aggregate.pull_back(by_d, forces, tasks)
        return virial + field.add_forces(by_g, forces, 2 * tasks)

    def _not_finite(self, placed: Placement) -> InputError:
        check_overlap(placed)
        return InputError(
            "the potentials give no finite energy or force for these positions. Check for atoms "
            "far closer than the potentials were made for, and shorten the time step."
        )
