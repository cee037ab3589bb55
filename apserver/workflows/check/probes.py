"""Quick studies of the set-up's own crystal, each beside the precise model alone."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from ase import units

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, find_bonds
from apserver.geometry.crystals import SAMPLE, find_bulk
from apserver.method.adaptive import AdaptivePotential
from apserver.parallel.probe import Answer, Probe
from apserver.setup.advice import Advice
from apserver.setup.audit.verdict import ENERGY_SHARE, STRESS_SHARE
from apserver.setup.defects import FAST
from apserver.setup.loading import Setup
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.crystal import strained
from apserver.workflows.bulk.defects import easy_slips, relaxed, without
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.bulk.motif import cubic_motif, find_motif
from apserver.workflows.check.accuracy import root_mean_square
from apserver.workflows.check.findings import Probes, Slip, Vacancy

RARE = 0.01  # share of the atoms, below which an element is no part of the crystal
LEAST_CRYSTAL = 0.05  # share of the atoms
VACANCY_ATOMS, WARM_ATOMS = (700, 4000), 200
SLIP_THICKNESS = 30.0  # Å at the least
MJ_PER_M2 = 1e3 * units.m**2 / units.J  # in one eV/Å²
STRAIN_STEP, COSTLY_STRAIN_STEP = 0.004, 0.01
LOADS = {  # the direction of each, and the greatest strain that is tried
    "tension": (np.diag([0.0, 0, 1]), 0.16),
    "compression": (np.diag([0.0, 0, -1]), 0.12),
    "shear": (np.outer([1, -1, 0], [1, 1, 1]) / 6**0.5, 0.2),
    "pressure": (-np.eye(3), 0.06),
}
LEAST_STRAIN = 0.02  # that a set-up should hold
TEMPERATURES = 100, 200, 300, 450, 600, 900, 1200, 1600, 2000, 2500, 3000, 4000  # K
MOSTLY_FAST = 0.8  # share of the atoms


def run_probes(setup: Setup, cells: Cells | None) -> Probes | None:
    """`cells` is the crystal at rest, if the caller has it. Return None if there is none."""
    try:
        cells = cells or _crystal_of(setup)
        return None if cells is None else _Prober(setup, cells).run()
    except InputError:  # as from a descriptor of the user's that knows only their structure
        return None


def _crystal_of(setup: Setup) -> Cells | None:
    adaptive, structure = setup.adaptive, setup.adaptive.structure
    shares = np.bincount(structure.species) / len(structure.species)
    if (motif := find_motif(structure)) is None:
        cubic = find_bulk(structure)
        if cubic is None or len(cubic.atoms) < LEAST_CRYSTAL * min(len(structure.species), SAMPLE):
            return None
        motif = cubic_motif(cubic.lattice, cubic.constant, shares)
    chosen = [symbol for part in adaptive.settings.parts for symbol in part.symbols]
    is_fast = (shares >= RARE) & ~adaptive.coverage.absent & ~np.isin(structure.elements, chosen)
    if not (motif.occupancy[:, is_fast].sum(axis=1) > 0.5).any():
        return None
    elements = tuple(np.array(structure.elements)[is_fast].tolist())
    probe = Probe(setup.engine.precise, elements, adaptive.team)
    return Cells.of(motif, structure.elements, elements).relaxed(probe, np.random.default_rng(0))


class _Prober:
    def __init__(self, setup: Setup, cells: Cells) -> None:
        self._setup, self._cells, self._random = setup, cells, np.random.default_rng(0)
        self._precise = Probe(setup.engine.precise, cells.elements, setup.engine.team)
        self._tolerances = setup.inputs.tolerances
        bonds = find_bonds(cells.smallest(self._random), 2 * cells.motif.spacing)
        self._nearest = float(bonds.lengths.min())

    def run(self) -> Probes:
        strains = {name: self._strain_held(*load) for name, load in LOADS.items()}
        if self._setup.engine.precise.is_costly:  # the others would take longer than the fit
            return Probes(self._cells.motif.name, [], self._slip(), strains, None, None)
        given = list(self._vacancies()), self._slip(), strains, *self._temperatures()
        return Probes(self._cells.motif.name, *given)

    def _vacancies(self) -> Iterator[Vacancy]:
        side = 2 * self._setup.config.switching.r_hi + 3 * self._nearest
        count = np.clip((side / self._cells.motif.spacing) ** 3 / 0.8, *VACANCY_ATOMS)
        sites = self._cells.block(count, self._random)
        models = partial(_answer, self._mixed(sites)), self._precise
        perfect = np.array([model(sites).energies.sum() for model in models])
        for species in np.argsort(-np.bincount(sites.species), kind="stable")[:2]:
            site = np.flatnonzero(sites.species == species)[:1]
            beside = Surroundings(sites, 1.15 * self._nearest).bonds(site).partners
            mixed = self._mixed(frame := without(sites, site[0]))
            switch = mixed.compute(frame.positions, frame.cell).switching[beside - (beside > site)]
            energies = []
            for model in partial(_answer, mixed), self._precise:
                # In a random alloy every site relaxes, which would drown the vacancy.
                found = relaxed(frame, model, self._nearest) if self._cells.is_ordered else frame
                energies.append(model(found).energies.sum())
            share = len(frame.species) / len(sites.species)
            ours, right = (np.array(energies) - share * perfect).tolist()
            yield Vacancy(sites.elements[species], ours, right, float(switch.min(initial=1)))

    def _slip(self) -> Slip:
        thickness = max(SLIP_THICKNESS, 2 * self._setup.config.switching.r_hi + 10)
        cells = self._cells.slip_cells(thickness, self._random)[:2]
        path = easy_slips(cells, self._precise, self._nearest)[0]
        models = partial(_answer, self._mixed(path[0])), self._precise
        energies = np.array([[model(frame).energies.sum() for frame in path] for model in models])
        area = np.linalg.norm(np.cross(*path[0].cell[:2]))
        ours, right = (energies - energies[:, :1]) * MJ_PER_M2 / area
        return Slip(float(right.max()), float(np.abs(ours - right).max()))

    def _strain_held(self, way: np.ndarray, most: float) -> float:
        """Return the strain up to which the stress is right, as a share of the greatest so far."""
        cell = self._cells.smallest(self._random)
        mixed, peak = self._mixed(cell), 0.0
        step = COSTLY_STRAIN_STEP if self._setup.engine.precise.is_costly else STRAIN_STEP
        for amount in np.arange(0, most + step / 2, step).tolist():
            frame = strained(cell, amount * way)
            per_gpa = abs(np.linalg.det(frame.cell)) * units.GPa
            right = self._precise(frame).virial / per_gpa
            error = np.abs(_answer(mixed, frame).virial / per_gpa - right).max()
            peak = max(peak, np.abs(right).max())
            if error > max(self._tolerances.stress, STRESS_SHARE * peak):
                return round(max(amount - step, 0.0), 6)
        return most

    def _temperatures(self) -> tuple[float, float]:
        """Return those up to which the forces are right, and up to which the crystal is fast."""
        sites = self._cells.block(WARM_ATOMS, self._random)
        mixed, right_to, fast_to = self._mixed(sites), 0.0, 0.0
        for kelvin in TEMPERATURES:
            run = thermal_frames(lambda f: _answer(mixed, f).forces, sites, kelvin, self._random, 8)
            try:
                frames = list(islice(run, 2))
            except InputError:
                break
            errors = np.array([_answer(mixed, f).forces - self._precise(f).forces for f in frames])
            if (
                root_mean_square(errors) > self._tolerances.bulk_force
                or np.linalg.norm(errors, axis=2).max() > self._tolerances.force
            ):
                break
            right_to = kelvin
            if mixed.counts.fast >= MOSTLY_FAST * len(sites.species):
                fast_to = kelvin
            elif mixed.counts.precise == len(sites.species):
                return TEMPERATURES[-1], fast_to
        return right_to, fast_to

    def _mixed(self, structure: Structure) -> AdaptivePotential:
        return self._setup.unheld(structure)


def _answer(mixed: AdaptivePotential, frame: Structure) -> Answer:
    result = mixed.compute(frame.positions, frame.cell)
    return Answer(result.atom_energies, result.forces, result.virial)


def probe_warnings(setup: Setup, probes: Probes, advice: Advice) -> Iterator[str]:
    tolerances = setup.inputs.tolerances
    for each in probes.vacancies:
        energies = f"{each.energy:.3f} eV, and the precise model {each.precise:.3f}"
        is_off = abs(each.energy - each.precise) > tolerances.energy
        if each.least_switch > FAST and advice.is_default and not is_off:
            yield (
                f"a vacancy of {each.element} stays fast, since the descriptor cannot tell it from "
                f"the warm crystal. The set-up gives it {energies}. If that will not do, a lower "
                "--temperature makes it precise, and some of the warm crystal too."
            )
        elif each.least_switch > FAST or is_off:
            state = "stays fast" if each.least_switch > FAST else "is off"
            yield f"a vacancy of {each.element} {state}: it has {energies}. {advice.refit()}"
    if probes.slip.error > ENERGY_SHARE * probes.slip.barrier:
        yield (
            f"slip on the easiest plane is off by up to {probes.slip.error:.0f} mJ/m², of "
            f"{probes.slip.barrier:.0f}, so dislocations and faults will be too. {advice.refit()}"
        )
    name, least = min(probes.strains.items(), key=lambda each: each[1])
    if least < LEAST_STRAIN:
        yield f"in {name}, the stress is right only up to a strain of {least:.1%}. {advice.refit()}"
