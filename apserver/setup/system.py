"""A whole structure on the first rank, whose steps all ranks share."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from msgspec.structs import replace as replace_keys

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.cell import Periodicity
from apserver.ipi.extra import ExtraForce
from apserver.method.mixture import Mixture
from apserver.method.reference import NEW, LocalAtoms
from apserver.method.result import Result
from apserver.parallel.leader import Leader, only_here
from apserver.parallel.scatter import Scatter
from apserver.runtime.arrays import Floats, Ints
from apserver.setup.parts import CORRECTION, part_for
from apserver.setup.request import (
    Change,
    Request,
    changed_structure,
    check_atom_count,
    check_origins,
)
from apserver.setup.run import Run, Setup
from apserver.switching.fixed import fixed_values
from apserver.switching.settings import Fixed

MORE_GHOSTS = 1.25  # times those after a scatter, at which the atoms are scattered again


@dataclass
class _Scattered:
    """One set of atoms, as the ranks have it."""

    scatter: Scatter
    mixture: Mixture
    structure: Structure  # whole on the first rank, like the next
    origins: Ints
    ghosts: float = 0.0  # just after the scatter, or 0 until that is known

    def suits(self, positions: Floats, cell: Floats) -> bool:
        has_spread = 0 < MORE_GHOSTS * self.ghosts < self.mixture.domain.ghosts
        return not has_spread and self.scatter.suits(positions, cell, self.mixture.periodicity)


class System:
    """A simulation of a whole structure, as Python, i-PI and ZeroMQ see it.

    The first rank checks a request, scatters it to the `Run` of every rank, gathers the result,
    and adds the [[extra]] forces. It alone calls the public methods; the others follow.
    """

    def __init__(
        self,
        setup: Setup,
        leader: Leader,
        structure: Structure,
        scatter: Scatter,
        entries: list[Fixed],
        is_own: bool,
    ) -> None:
        """`open_system` makes one."""
        self.setup, self.leader, self.structure = setup, leader, structure
        self.extras: list[ExtraForce] = []
        self.close: Callable[[], None] = _nothing
        origins = np.arange(len(structure.species), dtype=np.int32)
        atoms = self._local(scatter, structure, origins)
        self.run = Run(setup, atoms, entries)
        # The reference's own atoms and the latest other ones, so that a return to either is cheap.
        self._own = self._latest = _Scattered(
            scatter, self.run.start(atoms, is_own), structure, origins
        )
        self._changed = self._own
        self._change: Change | None = None

    @property
    def mixture(self) -> Mixture:
        """That of this rank's part of the reference structure."""
        return self._own.mixture

    @property
    def current(self) -> Structure:
        """The atoms of the latest request."""
        return self._latest.structure

    def compute(self, request: Request) -> Result:
        positions, cell, descriptor, atom_virials, change, only = request
        self.run.check_not_stopped()
        only = part_for(only, self.setup.inputs.only)
        self._settle(request)
        own, is_changed = only_here(positions, positions[:0]), change is not None
        result = self.leader.call(self._step, is_changed, own, cell, descriptor, atom_virials, only)
        for extra in () if only == CORRECTION else self.extras:  # the fast part has them
            self.run.clock.start()
            energy, forces, virial = extra.compute(positions, cell, self.structure.periodic)
            result = replace(
                result,
                energy=result.energy + energy,
                forces=result.forces + forces,
                virial=result.virial + virial,
            )
            self.run.clock.lap("extra")
        return result

    def resume(self) -> None:
        """Begin again, if the audit has stopped the run."""
        if self.run.audit is not None and self.run.audit.refusal:
            self.leader.call(self._renew_audit)

    def another(self) -> "System":
        """Return a second simulation of the same structure, which shares its pairs and its tree."""
        return self.leader.make(self._copy)

    def open(self, structure: Structure, fixed: list[Fixed] | None = None) -> "System":
        """Return a simulation of another reference. None stands for the configuration's `fixed`."""
        own, is_same = (
            self.setup.config.switching.fixed,
            np.array_equal(structure.numbers, self.structure.numbers),
        )
        if self.extras and not is_same:
            raise InputError(
                "this server adds [[extra]] forces, which are set up for the atoms of its own "
                "structure. Use those atoms, in their order, or another server."
            )
        if fixed is None and not is_same and any(entry.is_by_place for entry in own):
            raise InputError(
                "the server fixes atoms of its own structure by index or region, and the reference "
                "has other atoms. Give `fixed` (an empty list for none), or serve this structure."
            )
        if fixed is not None or is_same:
            fixed_values(own if fixed is None else fixed, structure, "fixed")
        other = open_system(
            self.setup, self.leader, structure, own if fixed is None else fixed, "the reference"
        )
        other.extras = self.extras
        return other

    @property
    def needs_reference(self) -> bool:
        """Whether the energy depends on which atom of the reference each atom is."""
        settings = self.setup.config.switching
        return bool(self.extras) or settings.needs_reference(self.run.reference.entries)

    def mixture_of(self, frame: Structure) -> Mixture:
        """Return that of a frame, in one process. Unless `needs_reference`, any atoms will do."""
        if np.array_equal(frame.numbers, self.structure.numbers):
            return self.mixture
        atoms = LocalAtoms.whole(frame, np.full(len(frame.species), NEW))
        return self.run.mixture_for(atoms, self.mixture)

    def trial_mixture(
        self, structure: Structure, with_seam: bool = True, keys: dict[str, float] | None = None
    ) -> Mixture:
        """Return a test structure's conservative potential, in one process, with none fixed.

        `keys` replace those of [switching].
        """
        settings = replace_keys(self.mixture.settings, **(keys or {}))
        seam = self.setup.inputs.seam if with_seam else None
        if settings.nonconservative != "fresh-pairs":
            settings = replace_keys(settings, nonconservative=None)
        mixture = Mixture.free(self.setup.engine, structure, settings, seam)
        return mixture.with_offsets(self.setup.offsets_of(structure.elements))

    def _settle(self, request: Request) -> None:
        """See to it that the ranks have the request's atoms, in compact regions."""
        positions, cell, change = request.positions, request.cell, request.change
        like = self._own if change is None else self._changed
        structure, origins = like.structure, like.origins
        if change is None:
            check_atom_count(len(positions), structure)
        elif self._change is None or not all(map(np.array_equal, change, self._change)):
            structure, origins = self._checked(request, change)
            like = self._own if np.array_equal(origins, self._own.origins) else like
        is_renumbered = origins is not like.origins and not np.array_equal(origins, like.origins)
        scatter = like.scatter
        if is_renumbered or not like.suits(positions, cell):
            periodicity = like.mixture.periodicity.with_atom_count(len(origins))
            scatter = Scatter.of(positions, cell, periodicity, self.setup.threads)
        elif structure is like.structure:
            return
        self._change = self._change if change is None else None  # until the ranks have taken it
        self.leader.call(
            self._take,
            change is not None,
            like is self._own,
            scatter is like.scatter,
            only_here(scatter, Scatter(scatter.bounds)),
            only_here(structure, without_atoms(structure)),
            only_here(origins, origins[:0]),
        )
        if change is not None:
            self._change = Change(change.numbers.copy(), change.origins.copy())

    def _checked(self, request: Request, change: Change) -> tuple[Structure, Ints]:
        if self.extras:
            raise InputError(
                f"{self.setup.inputs.path} adds [[extra]] forces, which are set up for the atoms "
                "of its own structure, but this request has other atoms. Keep the atoms, or drop "
                "[[extra]]."
            )
        structure = changed_structure(request, change, self.structure)
        for known in self._own, self._changed:
            if np.array_equal(change.origins, known.origins):
                return structure, known.origins
        check_origins(change.origins, len(self.structure.species))
        return structure, change.origins.astype(np.int32)

    # Every rank runs the rest.

    def _take(
        self,
        is_changed: bool,
        is_like_own: bool,
        keeps_regions: bool,
        scatter: Scatter,
        structure: Structure,
        origins: Ints,
    ) -> None:
        like = self._own if is_like_own else self._changed
        mixture = self.run.mixture_for(self._local(scatter, structure, origins), like.mixture)
        taken = _Scattered(scatter, mixture, structure, origins, like.ghosts * keeps_regions)
        if is_changed or self._changed is self._own:
            self._changed = taken
        if not is_changed:
            self._own = taken

    def _step(
        self,
        is_changed: bool,
        positions: Floats,
        cell: Floats,
        descriptor: bool,
        virials: bool,
        only: str | None,
    ) -> Result:
        self._latest = own = self._changed if is_changed else self._own
        ranks, team, clock = self.setup.ranks, self.setup.engine.team, self.run.clock
        wanted = descriptor, virials, not is_changed, only
        if ranks.size == 1:
            return self.run.step(own.mixture, positions, cell, *wanted)
        clock.start()
        positions = own.scatter.send(ranks, team, positions)
        clock.lap("deal")
        result = self.run.step(own.mixture, positions, cell, *wanted)
        clock.start()
        names = ["forces", "atom_energies", "switching"]
        names += ["descriptor"] * descriptor + ["atom_virials"] * virials
        wholes: list[Any] = own.scatter.gather(
            ranks, team, [getattr(result, name) for name in names]
        )
        team.rest()
        clock.lap("deal")
        own.ghosts = own.ghosts or own.mixture.domain.ghosts
        return replace(result, **dict(zip(names, wholes, strict=True)))

    def _local(self, scatter: Scatter, structure: Structure, origins: Ints) -> LocalAtoms:
        send = partial(scatter.send, self.setup.ranks, self.setup.engine.team)
        part = replace(
            structure, species=send(structure.species), positions=send(structure.positions)
        )
        return LocalAtoms(part, send(np.arange(len(origins), dtype=np.int32)), send(origins))

    def _renew_audit(self) -> None:
        self.run.renew_audit()

    def _copy(self) -> "System":
        other = copy(self)
        other.run, other.close, other._change = self.run.another(), _nothing, None
        other._changed = other._latest = self._own
        return other


def open_system(
    setup: Setup, leader: Leader, structure: Structure, entries: list[Fixed], name: str
) -> System:
    """Set up a structure on all ranks, and evaluate it once. `name` stands for it in errors."""
    setup.inputs.offsets_of(structure.elements)
    try:
        periodicity = Periodicity(structure.cell, structure.periodic, len(structure.species))
        scatter = Scatter.of(structure.positions, structure.cell, periodicity, setup.threads)
        return leader.make(
            System,
            setup,
            leader,
            only_here(structure, without_atoms(structure)),
            only_here(scatter, Scatter(scatter.bounds)),
            entries,
            structure is setup.inputs.structure,
        )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def without_atoms(structure: Structure) -> Structure:
    return replace(structure, species=structure.species[:0], positions=structure.positions[:0])


def _nothing() -> None:
    """Only the configuration's own system has anything to close."""
