"""One evaluation of the conservative adaptive-precision potential.

Immel, Drautz and Sutmann, arXiv:2512.07693; the equation numbers here are that paper's.
"""

from typing import NamedTuple

import numpy as np

from apserver.arrays import Floats
from apserver.clock import Clock
from apserver.config import Switching
from apserver.engine import Engine
from apserver.errors import InputError
from apserver.geometry.cell import Lattice
from apserver.geometry.frame import Frame, Placer, in_atom_order, light_tasks
from apserver.geometry.overlap import check_overlap
from apserver.geometry.sums import new_locks, total_virial, zero_sums
from apserver.mixing import mix
from apserver.result import Counts, Result
from apserver.structure import Structure
from apserver.switching.average import Averages, Thresholds, find_averages
from apserver.switching.csp import Csp
from apserver.switching.gradient import spread_gaps
from apserver.switching.pairs import choose_pairs
from apserver.switching.weights import Weights, empty_weights, find_weights

Energies = tuple[Floats, Floats, Floats]  # the sums of both models, and the offsets


class Switch(NamedTuple):
    """The steps from positions to λ."""

    frame: Frame
    csp: Csp
    averages: Averages
    weights: Weights


class Simulation:
    """The potential that one reference structure defines. Requests change only its speed."""

    def __init__(
        self, engine: Engine, structure: Structure, settings: Switching, fixed: Floats
    ) -> None:
        self.structure, self.fixed = structure, fixed
        self.models = engine.models_for(structure.elements)
        self.offsets: Floats = np.zeros(len(structure.elements))  # eV on the fast model
        self.limits = Thresholds(settings.d_lo, settings.d_hi, settings.inner_radius, settings.r_hi)
        self.clock = Clock()
        self.counts = Counts(0, 0, 0)  # in the latest result
        self._team = engine.team
        self._has_run = False  # the first step runs every kernel, so that none compiles later
        count = len(structure.positions)
        self._lattice = Lattice(structure.cell, structure.periodic, count)
        self.placer = Placer(
            structure.species, self._team, max(settings.r_hi, engine.fast_file.cutoff)
        )
        frame = self.placer.place(structure.positions, self._lattice.basis(structure.cell))
        self.pairs = choose_pairs(
            frame, count, settings.neighbours, self._lattice.reduction, self._team
        )

    def compute(self, positions: Floats, cell: Floats, descriptor: bool = False) -> Result:
        """Positions (atoms, 3) and cell (3, 3) are C-ordered float64, in Å."""
        switch = self.switch(positions, cell, descriptor)
        frame, weights = switch.frame, switch.weights

        fast, precise = self.models.compute(frame, weights.fast, weights.precise)
        energies = fast.sums, precise.sums, self.offsets
        self.clock.lap("ace")
        self.clock.move(self.models.fast_seconds, "ace", "eam")

        forces = np.zeros_like(positions)
        through_average, virial = self._switching_forces(switch, energies, forces)
        virial += fast.virial + precise.virial
        self.clock.lap("gradient")

        out = forces, np.empty(len(positions)), np.empty(len(positions))
        totals = np.empty((len(frame.blocks), 2))
        self._team.run(
            mix, light_tasks(frame), frame, weights, energies, through_average, out, totals
        )
        if not np.isfinite(totals.sum() + virial.sum()):
            raise self._not_finite(frame)
        need_fast, need_precise, _ = map(int, weights.counts.sum(axis=0))
        count = len(positions)
        self.counts = Counts(
            count - need_precise, need_fast + need_precise - count, count - need_fast
        )
        d = in_atom_order(frame, switch.averages.descriptor) if descriptor else np.empty(0)
        self.clock.lap("mix")
        return Result(float(totals[:, 0].sum()), forces, virial, out[1], out[2], d)

    def switch(self, positions: Floats, cell: Floats, descriptor: bool) -> Switch:
        """Find g, d and λ. Without `descriptor`, d is found only where λ depends on it."""
        self.check_atom_count(len(positions))
        self.clock.start()
        frame = self.placer.place(positions, self._lattice.basis(cell))
        self.clock.lap("place")

        csp = Csp(self.pairs, positions, frame, self._team)
        self.clock.lap("csp")

        averages = Averages(np.empty(len(frame.atoms)), np.empty(len(frame.atoms)))
        given = frame, self.limits
        self._team.run(
            find_averages, len(frame.blocks), *given, csp.values, self.fixed, descriptor, averages
        )
        weights = empty_weights(frame)
        self._team.run(
            find_weights, light_tasks(frame), *given, averages.descriptor, self.fixed, weights
        )
        self.clock.lap("average")
        return Switch(frame, csp, averages, weights)

    def check_atom_count(self, count: int) -> None:
        if count != len(self.fixed):
            raise InputError(
                f"the request has {count} atoms, but the structure has {len(self.fixed)}. "
                "Send every atom of `structure`, in its order, or name the right structure."
            )

    def _switching_forces(
        self, switch: Switch, energies: Energies, forces: Floats
    ) -> tuple[Floats, Floats]:
        """Equation B4. Add the part through g to `forces`; return the rest and the virial."""
        frame, csp, averages, weights = switch
        tasks = int(np.count_nonzero(weights.counts[:, 2]))
        sums, virials = zero_sums(frame), np.zeros((len(frame.blocks), 6))
        if tasks == 0 and self._has_run:
            return sums, np.zeros((3, 3))
        self._has_run = True
        given = frame, self.limits, csp.values, averages, weights, energies
        self._team.run(spread_gaps, tasks, *given, sums, virials, new_locks(frame))
        return sums, total_virial(virials) + csp.add_forces(sums, forces, 2 * tasks)

    def _not_finite(self, frame: Frame) -> InputError:
        check_overlap(frame)
        return InputError(
            "the potentials give no finite energy or force for these positions. Check for atoms "
            "far closer than the potentials were made for, and shorten the time step."
        )
