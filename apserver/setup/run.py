"""The one runner. Python, i-PI, ZeroMQ and LAMMPS only translate to it."""

import logging
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from apserver.accuracy.audit import Audit
from apserver.accuracy.census import Census
from apserver.accuracy.search import load_search_kernels
from apserver.accuracy.verdicts import judge_gaps
from apserver.geometry.overlap import COINCIDENT, CollisionError
from apserver.method.gap import gap_of_solute, measure_gaps
from apserver.method.mixing import FastAlone
from apserver.method.mixture import Mixture
from apserver.method.reference import LocalAtoms, ReferenceStructure
from apserver.method.result import Counts, Result
from apserver.method.step import Step, load_kernels, take_step
from apserver.parallel.engine import Engine, Pool
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.clock import Clock
from apserver.runtime.jit import running_time
from apserver.runtime.ranks import ONE_RANK, Ranks
from apserver.runtime.team import Team
from apserver.setup.inputs import Inputs
from apserver.setup.parts import (
    CORRECTION,
    FAST,
    HELD_AT,
    InnerStep,
    check_splits,
    combined,
    part_for,
)
from apserver.switching.descriptors.csp import UNPAIRED
from apserver.switching.descriptors.pairs import SEARCH_RADII
from apserver.switching.settings import Fixed

log = logging.getLogger(__name__)


class Setup:
    """A loaded configuration on one rank: its models on that rank's cores, and their offsets."""

    def __init__(self, inputs: Inputs, team: Team, pool: Pool, ranks: Ranks = ONE_RANK) -> None:
        self.inputs, self.config, self.pool, self.ranks = inputs, inputs.config, pool, ranks
        self.engine = Engine(inputs.fast, inputs.precise, team, pool)
        self.threads: Ints = ranks.all_gather(np.array(team.size))  # of each rank
        self._host: Mixture | None = None  # the configuration's own, if the offsets go by it
        self._measured: dict[str, float] = {}

    def take_gaps(self, own: Mixture, gaps: Floats) -> None:
        """With energy_offset = "auto", the offsets go by the configuration's own structure."""
        self._host, self._measured = own, dict(zip(own.elements, (-gaps).tolist(), strict=True))

    def offsets_of(self, elements: tuple[str, ...]) -> Floats:
        """Return the offset of each species. It is the same for every structure."""
        if (given := self.inputs.offsets_of(elements)) is not None:
            return given
        assert self._host is not None
        for element in elements:
            if element in self.engine.fast.elements and element not in self._measured:
                self._measured[element] = -gap_of_solute(self._host, element)
        return np.array([self._measured.get(element, 0.0) for element in elements])


class Run:
    """One simulation on one rank: its steps, with their warnings and their audit.

    All ranks call each method. The caller holds the mixtures, since it knows when atoms change.
    """

    counts: Counts  # of the latest step

    def __init__(self, setup: Setup, reference: LocalAtoms, entries: list[Fixed]) -> None:
        self.setup, settings, team = setup, setup.config.switching, setup.engine.team
        self.reference = ReferenceStructure(reference, settings, entries, team, setup.ranks)
        self.census, self.clock = Census(setup.inputs.advice), Clock()
        self.audit = self._new_audit()
        self._is_warm = self._was_at_rest = False
        self._held: dict[str, tuple[Mixture, Mixture]] = {}  # by part: a mixture, and it so held
        self._inner: InnerStep | None = None  # the latest

    def start(self, atoms: LocalAtoms, is_own: bool) -> Mixture:
        """Try out the reference's atoms, and return their mixture.

        `is_own` says that they are the configuration's own structure.
        """
        setup, structure = self.setup, atoms.structure
        mixture = self._with_only(
            Mixture.of(setup.engine, self.reference, atoms, setup.inputs.seam)
        )
        step = self._evaluate(mixture, structure.positions, structure.cell, True, False)
        self._warm_up(step, mixture)
        gives_offsets = is_own and setup.inputs.has_auto_offset
        gaps = None
        if gives_offsets:  # in double precision, so that they are the same in either
            setup.take_gaps(
                mixture, gaps := measure_gaps(mixture.in_double(), step.result.descriptor)
            )
        elif setup.engine.budget.allows_dynamics:  # or it may take a minute, for a line in the log
            gaps = measure_gaps(step.mixture, step.result.descriptor)
        mixture = mixture.with_offsets(setup.offsets_of(mixture.elements))
        if setup.ranks.is_first:
            _log_start(mixture, step.counts, gaps, setup.inputs)
        if gaps is not None:
            is_default = setup.inputs.advice.is_default
            for verdict in judge_gaps(step, mixture.offsets, gaps, gives_offsets, is_default):
                self.census.say("gap", setup.inputs.advice.on(verdict), step)
        self.census.start(step)
        return mixture

    def mixture_for(self, atoms: LocalAtoms, like: Mixture | None) -> Mixture:
        """Return the mixture of any atoms. It shares what it can with an earlier one."""
        setup = self.setup
        if like is None:
            mixture = Mixture.of(setup.engine, self.reference, atoms, setup.inputs.seam)
        else:
            mixture = like.with_atoms(atoms)
        return self._with_only(mixture).with_offsets(setup.offsets_of(mixture.elements))

    def step(
        self,
        mixture: Mixture,
        positions: Floats,
        cell: Floats,
        descriptor: bool = False,
        atom_virials: bool = False,
        is_reference: bool = False,
        only: str | None = None,
    ) -> Result:
        """`is_reference` says that the atoms are those of `start`, in their order.

        `only` asks for one part of the potential.
        """
        self.check_not_stopped()
        only = part_for(only, self.setup.inputs.only)
        if only in HELD_AT and self.setup.inputs.held_at is None:
            return self._one_model(only, mixture, positions, cell, descriptor, atom_virials)
        start, inner = running_time(), None
        if only == CORRECTION:
            inner = self._inner_at(mixture, positions, cell, atom_virials)
        alone = inner.alone if inner else None
        step = self._take(mixture, positions, cell, descriptor, atom_virials, alone)
        self._warm_up(step, mixture)
        seconds = running_time() - start
        self.census.see(step, is_reference)
        if self.audit is not None:
            self.audit.see(step, seconds, self.clock)
        if inner is None:
            return step.result
        correction = combined(step.result, -1, inner.result)
        if self.audit is not None:
            self.audit.see_correction(step, correction)
        return correction

    def check_not_stopped(self) -> None:
        if self.audit is not None:
            self.audit.check_not_stopped()

    def renew_audit(self) -> None:
        self.audit = self._new_audit()

    def another(self) -> Self:
        """Return a run of the same atoms with an audit of its own. The census speaks for both."""
        other = copy(self)
        other.clock, other.audit, other._held, other._inner = Clock(), self._new_audit(), {}, None
        return other

    def _one_model(
        self,
        only: str,
        mixture: Mixture,
        positions: Floats,
        cell: Floats,
        descriptor: bool,
        virials: bool,
    ) -> Result:
        """The census and the audit judge the mix, so they do not count such a step."""
        if only not in self._held or self._held[only][0] is not mixture:
            if only == FAST:
                check_splits(mixture)
            self._held[only] = mixture, mixture.with_fixed(HELD_AT[only])
        self._inner = None  # its memory is needed
        step = self._take(self._held[only][1], positions, cell, descriptor, virials)
        if only == FAST:
            self._inner = inner = InnerStep.of(mixture, step)
            if self.audit is not None:
                self.audit.outer_steps.see_inner(mixture, inner.positions, inner.cell)
        return step.result

    def _inner_at(
        self, mixture: Mixture, positions: Floats, cell: Floats, virials: bool
    ) -> InnerStep:
        """In r-RESPA it is the request before. Otherwise it is evaluated, with the same result."""
        if self._inner is None or not self._inner.is_at(mixture, positions, cell, virials):
            if self.audit is not None:
                self.audit.outer_steps.start_again()
            self._one_model(FAST, mixture, positions, cell, False, virials)
        assert self._inner is not None
        return self._inner

    def _take(
        self,
        mixture: Mixture,
        positions: Floats,
        cell: Floats,
        descriptor: bool,
        virials: bool,
        alone: FastAlone | None = None,
    ) -> Step:
        try:
            step = self._evaluate(mixture, positions, cell, descriptor, virials, alone)
        except CollisionError as collision:  # at the start it would be a duplicate
            warning = (
                f"{collision.pair}, as in a cascade. The forces are the potentials' own, so these "
                "must hold at such a distance, or have a ZBL term. This is said only once."
            )
            mixture = replace(mixture, overlap=COINCIDENT)
            step = self._evaluate(mixture, positions, cell, descriptor, virials, alone)
            self.census.say("collision", warning, step)
        self.clock.add(step.seconds)
        return step

    def _evaluate(
        self,
        mixture: Mixture,
        positions: Floats,
        cell: Floats,
        descriptor: bool,
        virials: bool,
        alone: FastAlone | None = None,
    ) -> Step:
        known = self.audit.usual_energies if self.audit else {}
        usual = np.array([known.get(element, 0.0) for element in mixture.elements])
        was_at_rest = self._was_at_rest
        step = take_step(mixture, positions, cell, descriptor, virials, usual, was_at_rest, alone)
        self.counts, self._was_at_rest = step.counts, step.is_at_rest
        if warning := mixture.models.coverage.warning(mixture.settings, mixture.is_all_fixed):
            self.census.say("coverage", warning, step)
        return step

    def _warm_up(self, step: Step, mixture: Mixture) -> None:
        """`mixture` is in the configured precision, which the step's may not be."""
        if not self._is_warm:
            load_kernels(step._replace(mixture=replace(mixture, overlap=step.mixture.overlap)))
            if self.audit is not None:
                load_search_kernels(step)
            self._is_warm = True

    def _with_only(self, mixture: Mixture) -> Mixture:
        held_at = self.setup.inputs.held_at
        return mixture if held_at is None else mixture.with_fixed(held_at)

    def _new_audit(self) -> Audit | None:
        if not (inputs := self.setup.inputs).is_audited:
            return None
        stops = inputs.config.audit.mode == "stop"
        return Audit(inputs.tolerances, stops, inputs.audit_frames, inputs.advice)


def _log_start(mixture: Mixture, counts: Counts, gaps: Floats | None, inputs: Inputs) -> None:
    settings = mixture.settings
    if settings.nonconservative and inputs.held_at is None:
        log.warning(
            'NON-CONSERVATIVE: switching.nonconservative = "%s" does not conserve energy. It is '
            "for comparisons only; remove it for a real run.",
            settings.nonconservative,
        )
    names = ", ".join(part.name for part in settings.parts)
    shell = f"; lattice constant {settings.lattice_constant:g} Å" if settings.needs_shell else ""
    log.info("descriptor: %s, as a %s over %g Å%s", names, settings.aggregate, settings.r_hi, shell)
    if mixture.reference.pairs is not None:
        (fingerprint, unpaired), neighbours = mixture.reference.pairs_summary, settings.neighbours
        log.info("pairs: %d an atom, fingerprint %s", neighbours // 2, fingerprint)
        if unpaired:
            log.warning(
                "%d atoms have fewer than %d neighbours within %g Å; their g is a constant %g Å²",
                *(unpaired, neighbours, SEARCH_RADII[-1], UNPAIRED),
            )
    log.info("atoms: %d fast, %d mixed, %d precise", *counts)
    if gaps is None:
        return
    for species, element in enumerate(mixture.elements):
        if not mixture.models.coverage.absent[species]:
            gap, offset = gaps[species], mixture.offsets[species]
            log.info(
                "energy gap (fast - precise) of %s: %+.4f eV, and %+.4f with energy_offset %+.6f",
                *(element, gap, gap + offset, offset),
            )
