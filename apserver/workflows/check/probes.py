"""Quick studies of the set-up's own crystal, each beside the precise model alone."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from ase import units

from apserver.accuracy.findings import Barrier, Phonons, Probes, Slip, Vacancy
from apserver.accuracy.frames import root_mean_square
from apserver.accuracy.look import StressError
from apserver.accuracy.verdicts import stress_ratio
from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, find_bonds
from apserver.geometry.deformations import strained
from apserver.geometry.placement import in_atom_order
from apserver.method.step import step_at
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.setup.system import System
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import answer_of, easy_slips, relaxed, without
from apserver.workflows.bulk.dynamics import UnstableError, thermal_frames
from apserver.workflows.bulk.jump import JUMP_ATOMS, Jump
from apserver.workflows.bulk.phonons import PhononCell, largest_error
from apserver.workflows.check.melting import melting_shift

VACANCY_ATOMS, WARM_ATOMS, MELTING_ATOMS = (700, 4000), 200, 300
SITES = 12  # of a random alloy, on which a vacancy is tried
SLIP_THICKNESS = 30.0  # Å at the least
MJ_PER_M2 = 1e3 * units.m**2 / units.J  # in one eV/Å²
LOADS = {  # the direction of each, and the greatest strain that is tried
    "tension": (np.diag([0.0, 0, 1]), 0.16),
    "compression": (np.diag([0.0, 0, -1]), 0.12),
    "shear": (np.outer([1, -1, 0], [1, 1, 1]) / 6**0.5, 0.2),
    "pressure": (-np.eye(3), 0.06),
}
SHEET_LOADS = {  # under compression it would buckle
    "tension": (np.diag([1.0, 0, 0]), 0.16),
    "shear": (np.outer([1.0, 0, 0], [0, 1, 0]), 0.2),
    "biaxial tension": (np.diag([1.0, 1, 0]), 0.12),
}
TEMPERATURES = 100, 200, 300, 450, 600, 900, 1200, 1600, 2000, 2500, 3000, 4000  # K
MOSTLY_FAST = 0.8  # share of the atoms


def run_probes(
    system: System, cells: Cells, kelvin: float | None, precise: Probe | None = None
) -> Probes | None:
    """`cells` is the crystal at rest. `precise` is a probe that may have its answers already."""
    try:
        return _Prober(system, cells, precise).run(kelvin)
    except InputError:  # as from a descriptor of the user's that knows only their structure
        return None


class _Prober:
    """The studies of one crystal."""

    def __init__(self, system: System, cells: Cells, precise: Probe | None) -> None:
        setup, self._mixed = system.setup, system.trial_mixture
        self._setup, self._cells, self._random = setup, cells, np.random.default_rng(0)
        self._precise = precise or Probe(setup.engine.precise, cells.elements, setup.engine.team)
        self._tolerances = setup.inputs.tolerances
        bonds = find_bonds(cells.smallest(self._random), 2 * cells.motif.spacing)
        self._nearest = float(bonds.lengths.min())

    def run(self, kelvin: float | None) -> Probes:
        budget, cells = self._setup.engine.budget, self._cells
        loads = SHEET_LOADS if cells.motif.is_sheet else LOADS
        strains = {name: self._strain_held(*load) for name, load in loads.items()}
        slip = None if cells.motif.is_sheet else self._slip()
        found = Probes(cells.motif.name, [], slip, strains, None, None)
        if cell := PhononCell.of(cells, budget):
            found.phonons = self._phonons(cell)
        else:
            why = "of so large a cell" if cells.is_ordered else "since the alloy is random"
            found.left_out.append(f"the phonons, {why}")
        if not budget.allows_dynamics:
            found.left_out.append("a vacancy, its jump, heat and melting, with so costly a model")
            return found
        found.vacancies, found.barrier = list(self._vacancies()), self._barrier()
        found.site_error = None if cells.is_ordered else self._site_error()
        found.temperature, found.fast_temperature = self._temperatures()
        try:
            if kelvin and not cells.motif.is_sheet:
                sites = cells.block(MELTING_ATOMS, self._random)
                found.melting = melting_shift(
                    sites, self._mixed(sites), self._precise, kelvin, self._nearest, self._random
                )
        except UnstableError as error:
            found.left_out.append(f"melting, since {error}")
        return found

    def _vacancies(self) -> Iterator[Vacancy]:
        side = 2 * self._setup.config.switching.r_hi + 3 * self._nearest
        count = np.clip((side / self._cells.motif.spacing) ** 3 / 0.8, *VACANCY_ATOMS)
        sites = self._cells.block(count, self._random)
        models = partial(answer_of, self._mixed(sites)), self._precise
        perfect = np.array([model(sites).energies.sum() for model in models])
        counts = np.bincount(sites.species)
        for species in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), 2)]:
            site = np.flatnonzero(sites.species == species)[:1]
            beside = Surroundings(sites, 1.15 * self._nearest).bonds(site).partners
            mixed = self._mixed(frame := without(sites, site[0]))
            beside, placed = beside - (beside > site), mixed.place(frame.positions, frame.cell)
            switch = step_at(mixed, frame).result.switching[beside]
            is_learnt = in_atom_order(placed, mixed.descriptors.kinds_at(placed).is_defect * 1.0)
            energies = []
            for model in partial(answer_of, mixed), self._precise:
                # In a random alloy every site relaxes, which would drown the vacancy.
                found = relaxed(frame, model, self._nearest) if self._cells.is_ordered else frame
                energies.append(model(found).energies.sum())
            share = len(frame.species) / len(sites.species)
            ours, right = (np.array(energies) - share * perfect).tolist()
            motif, element = self._cells.motif, sites.elements[species]
            name = f"{element} site {motif.site_name(site[0] % len(motif.sites))}"
            yield Vacancy(
                element,
                ours,
                right,
                float(switch.min(initial=1)),
                name,
                bool(is_learnt[beside].any()),
            )

    def _site_error(self) -> float:
        """The gaps of a random alloy's atoms are frozen in, and a precise zone adds up its own."""
        sites = self._cells.block(JUMP_ATOMS, self._random)
        sites = relaxed(sites, self._precise, self._nearest)

        def error(frame: Structure) -> float:
            ours = answer_of(self._mixed(frame), frame)
            return float(ours.energies.sum() - self._precise(frame).energies.sum())

        atoms = self._random.choice(len(sites.species), SITES, replace=False)
        return root_mean_square(
            np.array([error(without(sites, each)) for each in atoms]) - error(sites)
        )

    def _barrier(self) -> Barrier:
        sites = self._cells.block(JUMP_ATOMS, self._random)
        jump = Jump(sites, self._precise, self._nearest)
        return Barrier(
            jump.element, jump.length, jump.energies(self._mixed).barrier, jump.precise.barrier
        )

    def _phonons(self, cell: PhononCell) -> Phonons:
        mixed = self._mixed(cell.block)
        ours = cell.modes(lambda frame, _: answer_of(mixed, frame).forces)
        right = cell.modes(lambda frame, _: self._precise(frame).forces)
        real = ours.are_real & right.are_real
        entropy = -1.5 * np.log(ours.squares[real] / right.squares[real]).mean()
        return Phonons(float(right.frequencies.max()), largest_error(ours, right), float(entropy))

    def _slip(self) -> Slip:
        thickness = max(SLIP_THICKNESS, 2 * self._setup.config.switching.r_hi + 10)
        cells = self._cells.slip_cells(thickness, self._random)[:2]
        path = easy_slips(cells, self._precise, self._nearest)[0]
        models = partial(answer_of, self._mixed(path[0])), self._precise
        energies = np.array([[model(frame).energies.sum() for frame in path] for model in models])
        area = np.linalg.norm(np.cross(*path[0].cell[:2]))
        ours, right = (energies - energies[:, :1]) * MJ_PER_M2 / area
        return Slip(float(right.max()), float(np.abs(ours - right).max()))

    def _strain_held(self, way: Floats, most: float) -> float:
        """Return the strain up to which the stress is right, as a share of the greatest so far."""
        cell = self._cells.smallest(self._random)
        mixed, peak = self._mixed(cell), 0.0
        step = self._setup.engine.budget.strain_step
        volume = len(cell.species) * self._cells.motif.spacing**3
        for amount in np.arange(0, most + step / 2, step).tolist():
            frame = strained(cell, amount * way)
            per_gpa = volume * np.linalg.det(np.eye(3) + amount * way) * units.GPa
            right = self._precise(frame).virial / per_gpa
            error = np.abs(answer_of(mixed, frame).virial / per_gpa - right).max()
            peak = max(peak, np.abs(right).max())
            if stress_ratio(StressError(error, peak, 0.0), self._tolerances) > 1:
                return round(max(amount - step, 0.0), 6)
        return most

    def _temperatures(self) -> tuple[float, float]:
        """Return those up to which the forces are right, and up to which the crystal is fast."""
        sites = self._cells.block(WARM_ATOMS, self._random)
        mixed, right_to, fast_to = self._mixed(sites), 0.0, 0.0
        for kelvin in TEMPERATURES:
            run = thermal_frames(
                lambda f: answer_of(mixed, f).forces, sites, kelvin, self._random, 8
            )
            try:
                frames = list(islice(run, 2))
            except InputError:
                break
            steps = [step_at(mixed, frame) for frame in frames]
            errors = np.array([each.result.forces for each in steps])
            errors -= [self._precise(frame).forces for frame in frames]
            if (
                root_mean_square(errors) > self._tolerances.bulk_force
                or np.linalg.norm(errors, axis=2).max() > self._tolerances.force
            ):
                break
            right_to = kelvin
            if steps[-1].counts.fast >= MOSTLY_FAST * len(sites.species):
                fast_to = kelvin
            elif steps[-1].counts.precise == len(sites.species):
                break
        return right_to, fast_to
