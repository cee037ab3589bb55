"""The crystal of a set-up's structure, as each of its models has it at rest."""

from typing import NamedTuple

import numpy as np

from apserver.accuracy.findings import Lattices
from apserver.errors import InputError
from apserver.method.mixture import Mixture
from apserver.models.contract import Model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.motif import find_phases

RARE = 0.01  # share of the atoms, below which an element is no part of the crystal


class BulkAtRest(NamedTuple):
    """The commonest crystal of a structure."""

    cells: Cells  # as the precise model has it
    spacing: float  # Å, in the structure


def bulk_at_rest(mixture: Mixture) -> BulkAtRest | None:
    """Return None if there is no crystal that can be fast, or if the precise model has no such."""
    structure = mixture.structure
    if not (phases := find_phases(structure)):
        return None
    shares = np.bincount(structure.species) / len(structure.species)
    is_fast = (shares >= RARE) & ~mixture.models.coverage.absent
    is_fast &= ~np.isin(structure.elements, mixture.settings.symbols)
    elements = tuple(np.array(structure.elements)[is_fast].tolist())
    if (cells := Cells.of(phases[0], structure.elements, elements)) is None:
        return None
    resting = _relaxed(cells, mixture.engine.precise, mixture.team)
    return BulkAtRest(resting, cells.motif.spacing) if resting else None


def lattices_of(mixture: Mixture, bulk: BulkAtRest) -> Lattices:
    right, fast = bulk.cells.motif, _relaxed(bulk.cells, mixture.engine.fast, mixture.team)
    a, parameters, own = right.parameters["a"], {"precise": right.parameters}, None
    if fast:
        parameters["fast"] = fast.motif.parameters
        is_alike = fast.motif.name == right.name
        own = parameters["fast"]["a"] if is_alike else a * fast.motif.spacing / right.spacing
    return Lattices(right.name, a * bulk.spacing / right.spacing, own, a, parameters)


def _relaxed(cells: Cells, model: Model, team: Team) -> Cells | None:
    try:
        return cells.relaxed(Probe(model, cells.elements, team), np.random.default_rng(0))
    except InputError:  # the model does not hold so dense a crystal
        return None
