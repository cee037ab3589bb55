"""The crystals that a request comes down to, for either way of calibrating."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.crystals import CUBIC, Cubic, CubicBulk, find_bulk
from apserver.runtime.arrays import Floats, evenly
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.interstitials import Solute, interstitial
from apserver.workflows.bulk.motif import Motif
from apserver.workflows.bulk.phases import (
    commonest_phase,
    cubic_phase,
    find_phases,
    shares_of,
    with_phase,
)
from apserver.workflows.calibrate.job import CalibrationJob
from apserver.workflows.calibrate.request import SOLUTE, solutes_of

MOST_ELEMENTS = 5  # of the triplets
MOST_PHASES, LEAST_PHASE = 4, 0.002  # and the share of the atoms that a lesser one must have
SEARCHED_FRAMES = 4  # of the user's, for further phases


class Phase(NamedTuple):
    """A crystal as the structure has it."""

    cells: Cells
    share: float  # of the structure's atoms
    interstitials: tuple[Solute, ...] = ()  # those that are learnt


class CubicCrystal(NamedTuple):
    """An fcc or bcc crystal, as the paper's calibration takes it."""

    lattice: Cubic
    constant: float  # Å, in the structure
    cells: Cells

    @property
    def elements(self) -> tuple[str, ...]:
        return self.cells.elements

    def constant_of(self, cell: Structure) -> float:
        """Return the lattice constant of a block of its cubes, Å."""
        cubes = len(cell.species) / len(self.lattice.basis)
        return float(np.cbrt(abs(np.linalg.det(cell.cell)) / cubes))


def phases_of(job: CalibrationJob, frames: list[Structure]) -> list[Phase]:
    """Return the crystals that can be fast, of any kind. The structure's commonest comes first."""
    structure, request = job.structure, job.request
    motifs = _motifs(job, frames)
    shares = shares_of(structure, motifs)
    if request.lattice_constant:
        cell = motifs[0].cell
        motifs[0] = motifs[0]._replace(cell=cell * request.lattice_constant / cell[0, 0])
    kept = {0: motifs[0]}
    for k, motif in enumerate(motifs[1:], 1):
        if reason := _obstacle(job, [*kept.values(), motif]):
            job.say(f"{Cells(motif, structure.elements).title} is not learnt: {reason}")
        else:
            kept[k] = motif
    fitted = _fitted_in(job, list(kept.values()))
    solutes = _interstitials(job, list(kept.values()))
    names = [each.element for each in solutes]
    if len({*fitted, *names}) > MOST_ELEMENTS:
        solutes, names = (), []
    fitted = tuple(each for each in structure.elements if each in (*fitted, *names))
    if len(fitted) > MOST_ELEMENTS:
        raise InputError(
            f"{request.structure} has {len(fitted)} elements to fit ({', '.join(fitted)}), and "
            f"the fast model takes {MOST_ELEMENTS}. Name the rarest with --species."
        )
    found = []
    for k, motif in kept.items():
        elsewhere = _elements_in(structure, [each for j, each in kept.items() if j != k])
        cells = _cells(job, motif, fitted, elsewhere + names)
        found.append(Phase(cells, float(shares[k]), () if k else solutes))
    return found


def _interstitials(job: CalibrationJob, motifs: list[Motif]) -> tuple[Solute, ...]:
    """Return the common ones of the first. With --species, rare ones count too if not named."""
    structure, named = job.structure, job.request.species
    if not job.budget.allows_dynamics or motifs[0].is_sheet:
        return ()
    others = set(structure.elements) - {*_elements_in(structure, motifs), *(named or ())}
    found = (interstitial(structure, each, motifs[0]) for each in sorted(others))
    return tuple(each for each in found if each.share >= (SOLUTE if named is None else 1e-9))


def _obstacle(job: CalibrationJob, motifs: list[Motif]) -> str:
    """Say why the last cannot be learnt beside the others, if so."""
    fitted = _fitted_in(job, motifs)
    if len(motifs) > MOST_PHASES or len(fitted) > MOST_ELEMENTS:
        return f"the fast model takes {MOST_PHASES} phases and {MOST_ELEMENTS} elements"
    if motifs[-1].occupancy[:, np.isin(job.structure.elements, fitted)].sum(axis=1).min() <= 0.5:
        return "one of its elements stays precise"
    return ""


def _elements_in(structure: Structure, motifs: list[Motif]) -> list[str]:
    every = enumerate(structure.elements)
    return [name for a, name in every if any(each.occupancy[:, a].any() for each in motifs)]


def _fitted_in(job: CalibrationJob, motifs: list[Motif]) -> tuple[str, ...]:
    structure = job.structure
    is_held = np.isin(structure.elements, _elements_in(structure, motifs))
    return _fitted(job, is_held * np.bincount(structure.species) / len(structure.species))


def _motifs(job: CalibrationJob, frames: list[Structure]) -> list[Motif]:
    """--lattice chooses one."""
    structure, request = job.structure, job.request
    if request.lattice:
        found = [motif] if (motif := commonest_phase(structure, _bulk_of(job))) else []
    else:
        found = find_phases(structure)
        if len(found) > 1:  # the atoms of a boundary may repeat by chance
            shares = shares_of(structure, found)
            found = [each for k, each in enumerate(found) if not k or shares[k] >= LEAST_PHASE]
    if not found:
        raise InputError(
            f"{request.structure} has no crystal: no atom's surroundings repeat. apserver "
            "gains its speed from a crystal that a cheap model can describe, so for a liquid "
            "or a glass use the precise model alone (--only precise). If it is a crystal, "
            "check that its positions are in Å. To calibrate for one that is not there yet, "
            "give a piece of it as the structure, or both --lattice and --lattice-constant."
        )
    frames = [each for each in frames if set(each.elements) <= set(structure.elements)]
    for k in () if request.lattice else evenly(np.arange(len(frames))[::-1], SEARCHED_FRAMES):
        columns = np.equal.outer(frames[k].elements, structure.elements)
        for motif in find_phases(frames[k]):
            found = with_phase(found, motif._replace(occupancy=motif.occupancy @ columns))
    return found


def cubic_crystal_of(job: CalibrationJob, fitted: tuple[str, ...] | None = None) -> CubicCrystal:
    """By default all elements are fitted but the solutes."""
    bulk = _bulk_of(job)
    motif = cubic_phase(job.structure, bulk)
    cells = _cells(job, motif, fitted or _fitted(job, motif.occupancy.mean(axis=0)))
    if len(cells.motif.sites) < len(motif.sites):
        raise InputError(
            f"the elements that stay precise fill whole sites of the crystal in "
            f"{job.request.structure}, so the rest is not {motif.name}. Name fewer with --species, "
            "or use the default options."
        )
    return CubicCrystal(bulk.lattice, bulk.constant, cells)


def _cells(
    job: CalibrationJob, motif: Motif, fitted: tuple[str, ...], elsewhere: Collection[str] = ()
) -> Cells:
    if (cells := Cells.of(motif, job.structure.elements, fitted, elsewhere)) is None:
        raise InputError(
            f"the crystal in {job.request.structure} is not made of {', '.join(fitted)}, which is "
            "all that is left to be fast. Name fewer elements with --species."
        )
    return cells


def _fitted(job: CalibrationJob, shares: Floats) -> tuple[str, ...]:
    solutes = solutes_of(job.structure, shares, job.request, (job.own or job.precise).elements)
    return tuple(element for element in job.structure.elements if element not in solutes)


def _bulk_of(job: CalibrationJob) -> CubicBulk:
    structure, request = job.structure, job.request
    lattice = CUBIC[request.lattice] if request.lattice else None
    bulk = find_bulk(structure, lattice)
    if bulk is None and lattice and request.lattice_constant:
        return CubicBulk(lattice, request.lattice_constant, np.empty(0, np.int64))
    if bulk is None:
        raise InputError(
            f"{request.structure} has no atom in perfect {request.lattice or 'fcc or bcc'} "
            "crystal. Check that its positions are in Å. To calibrate for a crystal that is not "
            "there yet, give both --lattice and --lattice-constant. The default options take "
            "any crystal."
        )
    return bulk._replace(constant=request.lattice_constant or bulk.constant)
