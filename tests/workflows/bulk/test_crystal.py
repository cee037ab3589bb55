"""Finding the bulk in a structure."""

import numpy as np
import pytest
from ase.build import bulk
from ase.cluster import Octahedron
from support.systems import rattled, rotation

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.geometry.crystals import find_bulk
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.phases import cubic_phase


def structure_of(atoms, sigma=0.08):
    atoms, turn = rattled(atoms, sigma), rotation(2)
    return Structure.of(atoms.numbers, atoms.positions @ turn, atoms.cell[:] @ turn, atoms.pbc)


@pytest.mark.parametrize(
    ("atoms", "lattice", "constant"),
    [
        (bulk("Cu", a=3.6), "fcc", 3.6),
        (bulk("W", a=3.17) * 6, "bcc", 3.17),
        (Octahedron("Au", 7, 2, latticeconstant=4.1), "fcc", 4.1),
        (bulk("K", a=5.2, cubic=True) * 4, "bcc", 5.2),
    ],
)
def test_the_lattice_is_found_in_any_warm_cell(atoms, lattice, constant):
    found = find_bulk(structure_of(atoms))
    assert (found.lattice.name, found.constant) == (lattice, pytest.approx(constant, rel=0.005))


@pytest.mark.parametrize("element", ["Mg", "Si"])
def test_other_lattices_are_not_mistaken(element):
    assert find_bulk(structure_of(bulk(element) * 5, 0.03)) is None


@pytest.mark.parametrize(
    ("lattice", "constant", "cubes", "aluminium"),
    [
        ("fcc", 3.57, (1, 1, 1), [0]),  # L1₂
        ("fcc", 3.8, (1, 1, 1), [0, 3]),  # L1₀
        ("fcc", 3.6, (1, 1, 2), [0, 7]),  # D0₂₂
        ("bcc", 2.88, (1, 1, 1), [0]),  # B2
        ("bcc", 2.88, (2, 2, 2), [0, 6, 10, 12]),  # D0₃
    ],
)
def test_cubes_have_the_order_of_a_rotated_film(lattice, constant, cubes, aluminium):
    atoms = bulk("Ni", lattice, a=constant, cubic=True) * cubes
    atoms.symbols[aluminium] = "Al"
    film = atoms * (6 // np.array(cubes))
    film.pbc = True, True, False
    structure = structure_of(film, 0.06)
    phase = cubic_phase(structure, find_bulk(structure))
    cell = Cells.of(phase, *[structure.elements] * 2).cubes(constant, np.random.default_rng(0))

    def distances_of_aluminium(structure):
        bonds, is_al = find_bonds(structure, 2.1 * constant), structure.species == 0
        lengths = bonds.lengths[is_al[bonds.centres] & is_al[bonds.partners]]
        return np.bincount(np.rint((2 * lengths / constant) ** 2).astype(int)) / is_al.sum()

    assert np.mean(cell.species == 0) == len(aluminium) / len(atoms)
    np.testing.assert_allclose(cell.cell, np.diag(cell.cell.diagonal()), atol=1e-12)
    assert find_bulk(cell).constant == pytest.approx(constant, abs=1e-9)
    np.testing.assert_allclose(*map(distances_of_aluminium, (cell, structure_of(atoms, 0))))
