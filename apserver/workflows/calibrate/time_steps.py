"""The time steps of r-RESPA: the inner from the shortest period, and the outer from the drift."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms
from ase.data import atomic_masses

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import distances_to, find_bonds
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Ints
from apserver.setup.parts import CORRECTION
from apserver.setup.request import Request
from apserver.setup.system import System
from apserver.switching.settings import Fixed
from apserver.workflows.bulk.defects import answer_of, relaxed
from apserver.workflows.calibrate.job import FittedBulk
from apserver.workflows.calibrate.report import TimeSteps
from apserver_clients.ase import AdaptiveCalculator, Respa

INNER_STEPS = 0.1, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0  # fs
# Shares of the shortest period: the inner step, the longest outer one, and one that is not tried.
INNER, LONGEST, UNTRIED = 1 / 35, 1 / 5.5, 1 / 8
# The drift that is allowed, eV/ps: for each atom, and for each that needs the precise model.
DRIFT, LOCAL_DRIFT = 1e-5, 3e-5
PIECE = 5000  # atoms; of a larger structure, so many are cut out
SETTLING, MEASURED = 40, 80  # outer steps
STEEPNESS = 3  # the power of the outer step with which the drift grows, roughly
ITERATIONS, NUDGE = 30, 0.01  # for the stiffest mode; Å


def time_steps_of(
    system: System, bulk: FittedBulk, kelvin: float, random: np.random.Generator
) -> TimeSteps | None:
    """Return None if the fast model cannot run alone."""
    engine, share = system.setup.engine, system.run.counts.precise_share
    if system.mixture.models.coverage.absent.any():
        return None
    fast = Probe(engine.fast, bulk.sites.elements, engine.team)
    period = min(shortest_period(fast, frame, random) for frame in bulk.unseen[::8])
    inner = max(each for each in INNER_STEPS if each <= max(INNER * period, INNER_STEPS[0]))
    if share and engine.budget.allows_dynamics:
        with suppress(InputError):  # the structure may be too far from rest for any model
            run = _Trial(system, bulk, inner, kelvin, random)
            if found := run.longest(int(LONGEST * period / inner), share):
                return TimeSteps(period, inner, *found)
    return TimeSteps(period, inner, max(int(UNTRIED * period / inner), 1), None)


def shortest_period(model: Probe, frame: Structure, random: np.random.Generator) -> float:
    """Return that of a frame's vibrations, in fs, by power iteration on the dynamical matrix."""
    roots, forces = np.sqrt(atomic_masses[frame.numbers])[:, None], model(frame).forces
    mode = random.normal(size=frame.positions.shape)
    for _ in range(ITERATIONS):
        mode *= NUDGE / np.linalg.norm(mode / roots)
        moved = replace(frame, positions=frame.positions + mode / roots)
        before, mode = mode, (forces - model(moved).forces) / roots
    return float(2 * np.pi / np.sqrt(np.linalg.norm(mode) / np.linalg.norm(before)) / units.fs)


class _Calculator(AdaptiveCalculator):
    """A system of fixed atoms, for `Respa`."""

    _needs_reference = False

    def __init__(self, system: System) -> None:
        super().__init__()
        self._system = system

    def _as_they_are(self, atoms: Any) -> dict[str, Any]:
        return {}

    def _compute(self, positions: Any, cell: Any, **options: Any) -> Any:
        return self._system.compute(Request(positions.copy(), cell.copy(), **options))


class _Trial:
    """A warm piece of the structure, around the atom whose correction is largest."""

    def __init__(
        self,
        system: System,
        bulk: FittedBulk,
        inner: float,
        kelvin: float,
        random: np.random.Generator,
    ) -> None:
        piece, shell = _piece_of(system)
        own = system.open(piece, [Fixed(1.0, shell.tolist())] if len(shell) else [])
        own.run.audit = None
        nearest = float(find_bonds(bulk.sites, bulk.constant).lengths.min(initial=bulk.constant))
        rest = relaxed(piece, partial(answer_of, own.mixture), nearest, held=shell.tolist())
        self._atoms = atoms = Atoms(rest.numbers, rest.positions, cell=rest.cell, pbc=rest.periodic)
        atoms.constraints, atoms.calc, self._inner = [FixAtoms(shell)], _Calculator(own), inner
        outer = 4 * inner * units.fs
        bath = {"temperature_K": kelvin, "friction": 0.25 / outer, "rng": random}
        Respa(atoms, outer, 4, **bath).run(SETTLING)

    def longest(self, count: int, share: float) -> tuple[int, float] | None:
        """Return the most inner steps that are safe, up to `count`, with the structure's drift.

        `share` of its atoms need the precise model. Return None if heat leaves none that do.
        """
        allowed = min(LOCAL_DRIFT, DRIFT / share)
        while count > 1:
            if not (found := self._drift(count)):
                return None
            if (excess := abs(found[0]) / (allowed + found[1])) <= 1:
                return count, share * found[0]
            count = min(count - 1, max(int(count / excess ** (1 / STEEPNESS)), 2))
        return 1, 0.0

    def _drift(self, count: int) -> tuple[float, float] | None:
        """Return that for each atom that needs the precise model, and its uncertainty, eV/ps."""
        atoms, energies, needed = self._atoms.copy(), [], []
        atoms.calc, outer = self._atoms.calc, count * self._inner
        for _ in Respa(atoms, outer * units.fs, count).irun(MEASURED):
            energies.append(atoms.get_total_energy())
            needed.append(np.count_nonzero(atoms.calc.results["lambda"] < 1))
        if not np.mean(needed):
            return None
        times, each = outer / 1000 * np.arange(len(energies)), np.divide(energies, np.mean(needed))
        line = np.polynomial.Polynomial.fit(times, each, 1)
        return float(line.deriv()(0)), float(np.std(each - line(times)) / times[-1])


def _piece_of(system: System) -> tuple[Structure, Ints]:
    """Also return its atoms that must stand still, since they are near the cut."""
    whole = system.structure
    if len(every := np.arange(len(whole.species))) <= PIECE:
        return whole, every[:0]
    forces = system.compute(Request(whole.positions, whole.cell, only=CORRECTION)).forces
    distances = distances_to(whole, whole.positions[np.abs(forces).max(axis=1).argmax()], every)
    kept = np.sort(np.argsort(distances, kind="stable")[:PIECE])
    piece = Structure.of(whole.numbers[kept], whole.positions[kept], whole.cell, whole.periodic)
    radius = distances[kept].max()
    moving = max(radius - system.mixture.settings.r_hi, radius / 2)
    return piece, np.flatnonzero(distances[kept] > moving)
