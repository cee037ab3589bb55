"""The crystal of a set-up's structure, as each of its models has it at rest."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from apserver.accuracy.findings import Lattices
from apserver.errors import InputError
from apserver.geometry.crystals import SAMPLE, find_bulk
from apserver.method.mixture import Mixture
from apserver.models.contract import Model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.phases import STRAINED, commonest_phase, find_phases, misfit

RARE = 0.01  # share of the atoms, below which an element is no part of the crystal
MOSTLY = 0.97  # share of the atoms in one lattice, above which no other is looked for


class BulkAtRest(NamedTuple):
    """The commonest crystal of a structure."""

    cells: Cells  # as the precise model has it
    spacing: float  # Å, in the structure


def bulk_at_rest(mixture: Mixture) -> BulkAtRest | None:
    """Return None if there is no crystal that can be fast, or if the precise model has no such."""
    structure = mixture.structure
    if not (motif := commonest_phase(structure)):
        return None
    shares = np.bincount(structure.species) / len(structure.species)
    is_fast = (shares >= RARE) & ~mixture.models.coverage.absent
    is_fast &= ~np.isin(structure.elements, mixture.settings.symbols)
    elements = tuple(np.array(structure.elements)[is_fast].tolist())
    if (cells := Cells.of(motif, structure.elements, elements, elsewhere=elements)) is None:
        return None
    resting = _relaxed(cells, mixture.engine.precise, mixture.team)
    return BulkAtRest(resting, cells.motif.spacing) if resting else None


def shell_of_defects(mixture: Mixture) -> int:
    """Return the neighbours whose centrosymmetry finds defects, or 0 if no one shell does."""
    structure = mixture.structure
    if (bulk := find_bulk(structure)) is None:
        return mixture.settings.neighbours
    is_all = len(bulk.atoms) > MOSTLY * min(len(structure.species), SAMPLE)
    if mixture.settings.novelty and not is_all:  # it may have learnt another lattice
        pairs = combinations(find_phases(structure), 2)
        if any(misfit(one, other, one.spacing / other.spacing) > STRAINED for one, other in pairs):
            return 0
    return bulk.lattice.neighbours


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
