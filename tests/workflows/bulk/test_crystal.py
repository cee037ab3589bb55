"""Finding the bulk in a structure."""

import numpy as np
import pytest
from ase.build import bulk
from ase.cluster import Octahedron
from support.systems import rattled, rotation

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.geometry.crystals import find_bulk
from apserver.workflows.bulk.crystal import Crystal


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


@pytest.mark.parametrize(("lattice", "constant", "shell"), [("fcc", 3.57, 3.0), ("bcc", 2.88, 2.7)])
def test_the_order_of_an_alloy_is_copied_from_a_thin_rotated_film(lattice, constant, shell):
    """In L1₂ and in B2, no aluminium atom touches another."""
    atoms = bulk("Ni", lattice, a=constant, cubic=True)
    atoms.symbols[0] = "Al"
    film = atoms * (5, 5, 4)
    film.pbc = True, True, False
    structure = structure_of(film, 0.06)
    crystal = Crystal(structure, find_bulk(structure), structure.elements)
    for seed in range(10):
        cell = crystal.sample(constant, np.random.default_rng(seed))
        bonds = find_bonds(cell, shell)
        assert np.mean(cell.species == 0) == 1 / len(atoms)
        assert (cell.species[bonds.centres] + cell.species[bonds.partners] > 0).all()
