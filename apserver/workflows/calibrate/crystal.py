"""The crystal that a request comes down to, for either way of calibrating."""

from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.crystals import CUBIC, Cubic, CubicBulk, find_bulk
from apserver.runtime.arrays import Floats
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.motif import Motif, cubic_phase, find_phases
from apserver.workflows.calibrate.job import CalibrationJob
from apserver.workflows.calibrate.request import solutes_of

MOST_ELEMENTS = 5  # of the triplets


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


def cells_of(job: CalibrationJob) -> Cells:
    """Return the commonest crystal, of any kind."""
    structure, request = job.structure, job.request
    if not (phases := find_phases(structure, _bulk_of(job) if request.lattice else None)):
        raise InputError(
            f"{request.structure} has no crystal: no atom's surroundings repeat. apserver "
            "gains its speed from a crystal that a cheap model can describe, so for a liquid "
            "or a glass use the precise model alone (--only precise). If it is a crystal, "
            "check that its positions are in Å. To calibrate for one that is not there yet, "
            "give a piece of it as the structure, or both --lattice and --lattice-constant."
        )
    motif, overall = phases[0], np.bincount(structure.species) / len(structure.species)
    if request.lattice_constant:
        motif = motif._replace(cell=motif.cell * request.lattice_constant / motif.cell[0, 0])
    fitted = _fitted(job, np.where(motif.occupancy.any(axis=0), overall, 0.0))
    if len(fitted) > MOST_ELEMENTS:
        raise InputError(
            f"{request.structure} has {len(fitted)} elements to fit ({', '.join(fitted)}), and "
            f"the fast model takes {MOST_ELEMENTS}. Name the rarest with --species."
        )
    return _cells(job, motif, fitted)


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


def _cells(job: CalibrationJob, motif: Motif, fitted: tuple[str, ...]) -> Cells:
    if (cells := Cells.of(motif, job.structure.elements, fitted)) is None:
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
