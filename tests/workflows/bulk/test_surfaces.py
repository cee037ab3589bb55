"""Finding the flat surfaces that a structure has."""

import numpy as np
import pytest
from ase.build import bcc100, bcc111, bulk, diamond111, fcc100, fcc110, fcc211, hcp0001
from ase.cluster import Octahedron
from support.systems import rattled, rotation

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.phases import commonest_phase
from apserver.workflows.bulk.surfaces import common_surfaces


def film(build, element, layers=30):
    return build(element, (9, 8, layers), vacuum=10, periodic=True)


def facets_of(atoms):
    atoms = rattled(atoms, 0.06)
    turn = rotation()
    structure = Structure.of(atoms.numbers, atoms.positions @ turn, atoms.cell @ turn, atoms.pbc)
    cells = Cells.of(commonest_phase(structure), structure.elements, structure.elements)
    return common_surfaces(structure, cells)


@pytest.mark.parametrize(
    ("atoms", "planes"),
    [
        (film(fcc100, "Cu"), ["100"]),
        (film(fcc110, "Cu"), ["110"]),
        (film(bcc111, "W", 45), ["111"]),
        (film(hcp0001, "Ti"), ["001"]),
        (film(diamond111, "Si"), ["111"]),
        (Octahedron("Cu", 24, 7), ["111"]),
        (fcc211("Cu", (12, 10, 30), vacuum=10), []),  # it is all steps
        (bulk("Cu", cubic=True) * 6, []),
    ],
    ids=["fcc", "open fcc", "open bcc", "hcp", "diamond", "particle", "stepped", "bulk"],
)
def test_only_wide_terraces_are_found_and_have_their_indices(atoms, planes):
    assert [each.surface.title[5:8] for each in facets_of(atoms)] == planes


def test_a_slab_has_the_structures_layers_and_its_defects_continue_the_crystal():
    ((surface, share),) = facets_of(film(bcc100, "W", 40))
    assert share == pytest.approx(2 * 3.3 * 2 ** (2 / 3) / 40, rel=0.1)  # a zone under each face
    layers = surface.layers()
    assert np.bincount(layers).tolist() == [len(layers) - 8, 2, 2, 2, 2]
    defects, nearest = surface.defects(500), 1.1 * surface.motif.spacing
    counts = {k: len(find_bonds(each, 1.05 * nearest).lengths) // 2 for k, each in defects.items()}
    added = {k: len(each.species) - len(defects["flat"].species) for k, each in defects.items()}
    changes = [(added[k], count - counts["flat"]) for k, count in counts.items()]
    assert changes[:5] == [(0, 0), (1, 4), (-1, -4), (-1, -8), (-1, -8)]
    assert changes[5][1] == 4 * changes[5][0] > 40
    whole = surface.closed(surface.cut, 0)
    assert len(find_bonds(whole, 1.05 * nearest).lengths) == 8 * len(whole.species)
