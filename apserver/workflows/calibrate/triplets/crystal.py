"""The crystal that a request comes down to."""

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.crystals import SAMPLE, find_bulk
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.motif import Motif, cubic_motif, find_motif
from apserver.workflows.calibrate.job import Job
from apserver.workflows.calibrate.request import Request, bulk_of, solutes_of

MOST_ELEMENTS = 5
LEAST_CRYSTAL = 0.05  # share of the atoms; a liquid has a few that look like fcc or bcc


def cells_of(job: Job) -> Cells:
    structure, request = job.structure, job.request
    overall = np.bincount(structure.species) / len(structure.species)
    motif = _motif_of(structure, request, overall)
    if request.lattice_constant:
        motif = motif._replace(cell=motif.cell * request.lattice_constant / motif.cell[0, 0])
    shares = np.where(motif.occupancy.any(axis=0), overall, 0.0)
    solutes = solutes_of(structure, shares, request, job.precise.elements)
    fitted = tuple(element for element in structure.elements if element not in solutes)
    if len(fitted) > MOST_ELEMENTS:
        raise InputError(
            f"{request.structure} has {len(fitted)} elements to fit ({', '.join(fitted)}), and "
            f"the fast model takes {MOST_ELEMENTS}. Name the rarest with --species."
        )
    if not (motif.occupancy[:, np.isin(structure.elements, fitted)].sum(axis=1) > 0.5).any():
        raise InputError(
            f"the crystal in {request.structure} is not made of {', '.join(fitted)}, which is all "
            "that is left to be fast. Name fewer elements with --species."
        )
    return Cells.of(motif, structure.elements, fitted)


def _motif_of(structure: Structure, request: Request, overall: np.ndarray) -> Motif:
    cubic = bulk_of(structure, request) if request.lattice else None
    if motif := find_motif(structure, None if cubic is None else cubic.atoms):
        return motif
    if cubic is None:  # a particle or a wire may be too small to shift onto itself
        cubic = find_bulk(structure)
        if cubic is None or len(cubic.atoms) < LEAST_CRYSTAL * min(len(structure.species), SAMPLE):
            raise InputError(
                f"{request.structure} has no crystal: no atom's surroundings repeat. apserver "
                "gains its speed from a crystal that a cheap model can describe, so for a liquid "
                "or a glass use the precise model alone (--only precise). If it is a crystal, "
                "check that its positions are in Å. To calibrate for one that is not there yet, "
                "give a piece of it as the structure, or both --lattice and --lattice-constant."
            )
    return cubic_motif(cubic.lattice, cubic.constant, overall)
