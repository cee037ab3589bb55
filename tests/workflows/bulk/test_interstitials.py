"""Finding the holes that a structure's solutes are in, and building cells with them."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from support.systems import rattled, rotation

from apserver.formats.structure import Structure
from apserver.workflows.bulk.cells import SHELLS, Cells
from apserver.workflows.bulk.interstitials import Interstitials, interstitial
from apserver.workflows.bulk.phases import commonest_phase

FCC, BCC = bulk("Ni", a=3.6, cubic=True), bulk("Fe", a=2.9, cubic=True)
HCP = bulk("Ti", a=3.0, c=3.0 * (8 / 3) ** 0.5)
# The crystal, a fractional place, and the number and distance of its nearest hosts.
HOLES = {
    "fcc octahedral": (FCC, [0.5, 0, 0], 6, 1.8),
    "fcc tetrahedral": (FCC, [0.25, 0.25, 0.25], 4, 0.9 * 3**0.5),
    "bcc octahedral": (BCC, [0.5, 0.5, 0], 2, 1.45),
    "bcc tetrahedral": (BCC, [0.5, 0.25, 0], 4, 2.9 * 5**0.5 / 4),
    "hcp octahedral": (HCP, [2 / 3, 1 / 3, 0.25], 6, 3.0 / 2**0.5),
}


def structure_of(atoms):
    return Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)


@pytest.mark.parametrize(("cell", "place", "count", "distance"), HOLES.values(), ids=HOLES)
def test_cells_have_their_solutes_in_the_holes_that_a_warm_structure_has(
    cell, place, count, distance
):
    random, holes = np.random.default_rng(0), Atoms("H", [place @ cell.cell], cell=cell.cell) * 8
    atoms = rattled(cell * 8 + holes[random.choice(len(holes), 20, replace=False)], 0.07)
    atoms.set_cell(atoms.cell @ rotation(), scale_atoms=True)
    structure = structure_of(atoms)
    motif = commonest_phase(structure)
    solute = interstitial(structure, "H", motif)
    assert solute.share == pytest.approx(20 / len(atoms))

    host = Cells.of(motif, structure.elements, structure.elements, ["H"])
    cells = Interstitials(host, [solute], lambda each: each)
    for built in cells.block(200, random), *cells.arrangements(random)[: 1 + SHELLS]:
        atoms = Atoms(built.numbers, built.positions, cell=built.cell, pbc=True)
        lengths = neighbor_list("d", atoms, {("H", cell[0].symbol): 1.1 * distance})
        assert len(lengths) == 2 * count * np.count_nonzero(built.numbers == 1) > 0
        np.testing.assert_allclose(lengths, distance, rtol=0.01)


def test_a_gas_above_a_slab_is_in_no_hole():
    slab = FCC * 6
    slab.center(vacuum=10, axis=2)
    structure = structure_of(slab + Atoms("H36", [[x, y, 3] for x in range(6) for y in range(6)]))
    assert interstitial(structure, "H", commonest_phase(structure)).share == 0
