"""Finding any crystal in a structure."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, mx2, surface
from ase.neighborlist import neighbor_list
from scipy.spatial import KDTree
from support.systems import precipitate, rattled, rotation

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.geometry.deformations import rippled
from apserver.workflows.bulk.arrangements import interfaces_of
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.phases import commonest_phase, find_phases, shares_of


def motif_of(atoms):
    return commonest_phase(Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc))


def with_symbols(atoms, chosen, symbols, shares):
    atoms = atoms.copy()
    atoms.symbols[chosen] = np.random.default_rng(0).choice(symbols, len(atoms[chosen]), p=shares)
    return atoms


CUBE, CARBIDE = bulk("Ni", a=3.57, cubic=True), bulk("TiC", "rocksalt", a=4.4, cubic=True) * 5
CRYSTALS = {
    "fcc": (CUBE * 6, "fcc", 4, 3.57),
    "bcc": (bulk("W", a=3.19, cubic=True) * 7, "bcc", 2, 3.19),
    "hcp": (bulk("Ti", a=2.94, c=4.65) * (9, 9, 6), "hcp", 2, 2.94),
    "diamond": (bulk("Si", a=5.43, cubic=True) * 4, "diamond", 8, 5.43),
    "L12": (with_symbols(CUBE, [0], ["Al"], [1]) * 6, "Pm-3m", 4, 3.57),
    "B2": (bulk("NiAl", "cesiumchloride", a=2.88) * 8, "Pm-3m", 2, 2.88),
    "wurtzite": (bulk("GaN", "wurtzite", a=3.19, c=5.19) * (8, 8, 5), "P6_3mc", 4, 3.19),
    "random": (
        with_symbols(CUBE * 6, slice(None), ["Ni", "Co", "Cr"], [0.5, 0.3, 0.2]),
        "fcc",
        4,
        3.57,
    ),
    "dilute": (with_symbols(CUBE * 6, slice(None), ["Ni", "Al"], [0.95, 0.05]), "fcc", 4, 3.57),
    "one random sublattice": (
        with_symbols(CARBIDE, CARBIDE.symbols == "Ti", ["Ti", "Zr"], [0.5, 0.5]),
        "Fm-3m",
        8,
        4.4,
    ),
    "slab": (surface(CUBE, (2, 1, 1), 16, vacuum=8) * (3, 4, 1), "fcc", 4, 3.57),
}


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize("case", CRYSTALS)
def test_a_turned_and_warm_crystal_with_vacancies_is_found(case, sigma):
    atoms, name, sites, constant = CRYSTALS[case]
    atoms = rattled(atoms, sigma)
    del atoms[[5, 200]]
    atoms.set_cell(atoms.cell @ rotation(), scale_atoms=True)
    motif = motif_of(atoms)
    assert (motif.name, len(motif.sites)) == (name, sites)
    assert motif.cell[0, 0] == pytest.approx(constant, rel=0.004)
    shares = np.unique(atoms.numbers, return_counts=True)[1] / len(atoms)
    np.testing.assert_allclose(motif.occupancy.mean(axis=0), shares, atol=0.04)


PUCKERED = Atoms(  # phosphorene
    "P4",
    [[0, 0.37, 1.05], [1.65, 1.94, 1.05], [1.65, 2.68, -1.05], [0, 4.25, -1.05]],
    cell=[3.3, 4.62, 0],
    pbc=[1, 1, 0],
)


@pytest.mark.parametrize("sigma", [0, 0.05])
@pytest.mark.parametrize(
    ("cell", "name", "a"),
    [
        (graphene(a=2.46), "P6/mmm", 2.46),
        (graphene("BN", a=2.5), "P-6m2", 2.5),
        (mx2(a=3.18), "P-6m2", 3.18),
        (PUCKERED, "Pmna", 3.3),
    ],
)
@pytest.mark.slow
def test_a_turned_and_warm_sheet_is_found_and_built_flat(cell, name, a, sigma):
    atoms = rattled(cell * (14, 14, 1), sigma)
    atoms.center(vacuum=10, axis=2)
    atoms.set_cell(atoms.cell @ rotation(), scale_atoms=True)
    motif = motif_of(atoms)
    assert (motif.name, motif.is_sheet, len(motif.sites)) == (name, True, len(cell))
    assert min(motif.parameters.values()) == pytest.approx(a, rel=0.005)
    elements = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc).elements
    block = Cells(motif, elements).block(500, np.random.default_rng(0))
    area = np.cross(*block.cell[:2])[2] / len(block.species)
    assert area == pytest.approx(cell.cell.area(2) / len(cell), rel=0.01)


def test_a_ripple_bends_a_sheet_and_stretches_no_bond():
    atoms = graphene(a=2.46, size=(6, 16, 1), vacuum=12)
    flat = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], [True] * 3)
    bent = rippled(flat, 0.4)
    lengths = find_bonds(bent, 1.8).lengths
    np.testing.assert_allclose(lengths, [2.46 / 3**0.5] * 3 * len(atoms), rtol=1e-3)
    assert np.ptp(bent.positions[:, 2]) == pytest.approx(0.4 * flat.cell[1, 1] / np.pi, rel=0.03)


def test_one_primitive_cell_is_enough():
    assert [motif_of(bulk(name)).name for name in ("Cu", "Mg", "Si")] == ["fcc", "hcp", "diamond"]


def test_a_polycrystal_gives_the_crystal_of_its_grains():
    random, block = np.random.default_rng(0), bulk("Mg") * (34, 34, 20)
    seeds, grains = random.uniform(0, 45, (4, 3)), []
    for k in range(4):
        points = (block.positions - block.positions.mean(axis=0)) @ rotation(k) + 22.5
        inside = ((points > 0) & (points < 45)).all(axis=1)
        grains.append(points[inside & (KDTree(seeds).query(points)[1] == k)])
    points = np.vstack(grains)
    points = np.delete(points, KDTree(points).query_pairs(2.4, output_type="ndarray")[:, 0], axis=0)
    motif = motif_of(rattled(Atoms(f"Mg{len(points)}", points), 0.08))
    assert motif.name == "hcp"
    np.testing.assert_allclose(
        motif.cell.diagonal()[::2], bulk("Mg").cell.diagonal()[::2], rtol=0.01
    )


def test_a_glass_has_none():
    points = np.random.default_rng(0).uniform(0, 20, (600, 3))
    for _ in range(60):  # push apart the atoms that are closer than in a metal
        i, j = KDTree(points, boxsize=20).query_pairs(2.5, output_type="ndarray").T
        bonds = (points[j] - points[i] + 10) % 20 - 10
        pushes = 0.3 * bonds * (2.5 / np.linalg.norm(bonds, axis=1, keepdims=True) - 1)
        np.add.at(points, j, pushes), np.add.at(points, i, -pushes)
        points %= 20
    assert motif_of(Atoms("Cu600", points, cell=[20] * 3, pbc=True)) is None


@pytest.mark.parametrize("case", ["hcp", "diamond", "L12"])
@pytest.mark.slow
def test_every_cell_that_is_built_is_the_same_crystal(case):
    atoms, random = CRYSTALS[case][0], np.random.default_rng(0)
    motif, elements = motif_of(atoms), tuple(sorted(set(atoms.symbols)))
    cells = Cells.of(motif, elements, elements)
    for cell in cells.block(100, random), *cells.slip_cells(15.0, random):
        volume = abs(np.linalg.det(cell.cell)) / len(cell.species)
        assert volume == pytest.approx(atoms.get_volume() / len(atoms))
        built = Atoms(cell.numbers, cell.positions, cell=cell.cell, pbc=True)
        assert motif_of(built * (1 if len(built) > 70 else (3, 3, 1))).name == motif.name


def test_each_of_two_phases_is_found_and_the_commoner_comes_first():
    copper, tungsten = bulk("Cu", cubic=True) * (7, 7, 16), bulk("W", cubic=True) * 8
    tungsten.positions[:, 2] += copper.cell[2, 2]
    both = rattled(copper + tungsten, 0.03)
    both.cell[2, 2] += tungsten.cell[2, 2]
    phases = find_phases(Structure.of(both.numbers, both.positions, both.cell[:], both.pbc))
    assert [(each.name, each.occupancy[0].argmax()) for each in phases] == [("fcc", 0), ("bcc", 1)]


@pytest.mark.slow
def test_a_warm_coherent_precipitate_is_found_with_its_share():
    atoms = rattled(precipitate(), 0.06)
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    matrix, compound = phases = find_phases(structure)
    assert (matrix.name, Cells(compound, structure.elements).title) == ("fcc", "Pm-3m Ni3Al")
    ball = 4 / 3 * np.pi * (4.2 / 11) ** 3
    np.testing.assert_allclose(shares_of(structure, phases), [1 - ball, ball], atol=0.06)


@pytest.mark.parametrize("case", ["random", "one random sublattice", "slab"])
@pytest.mark.slow
def test_chance_and_surfaces_make_no_second_phase(case):
    atoms = rattled(CRYSTALS[case][0], 0.08)
    assert (
        len(find_phases(Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)))
        == 1
    )


def cells_of(case):
    return Cells.of(motif_of(CRYSTALS[case][0]), ("Al", "Ni"), ("Al", "Ni"))


def aluminium_pairs(cell):
    """Count those that are nearest neighbours."""
    atoms = Atoms(cell.numbers, cell.positions, cell=cell.cell, pbc=True)
    return len(neighbor_list("i", atoms, {("Al", "Al"): 3.0})) // 2


def test_an_antiphase_boundary_keeps_the_lattice_and_on_111_makes_like_neighbours():
    (interface,) = interfaces_of([cells_of("L12"), cells_of("dilute")])
    found = interface.arrangements(np.random.default_rng(0))[3:]
    for cell in found:
        atoms = Atoms(cell.numbers, cell.positions, cell=cell.cell, pbc=True)
        np.testing.assert_allclose(
            neighbor_list("d", atoms, 3.0), [interface.motif.cell[0, 0] / 2**0.5] * 12 * len(atoms)
        )
    assert [aluminium_pairs(cell) for cell in found][::2] == [0, 1]  # on (100) and (111)


def test_a_dilute_alloy_has_a_host_and_its_solute_alone_and_in_each_shell():
    alloy = cells_of("dilute")
    assert (alloy.host().title, cells_of("L12").host()) == ("fcc Ni", None)
    found = alloy.arrangements(np.random.default_rng(0))
    assert [np.count_nonzero(cell.numbers == 13) for cell in found] == [1, 2, 2, 2, 2]
    assert [aluminium_pairs(cell) for cell in found] == [0, 1, 0, 0, 0]


def test_only_phases_on_one_lattice_have_an_interface():
    matrix, compound, other = (cells_of(case) for case in ("dilute", "L12", "B2"))
    (interface,) = interfaces_of([compound, other, matrix])
    assert interface.matrix is matrix
    for stack in interface.arrangements(np.random.default_rng(0))[:3]:
        assert np.mean(stack.numbers == 13) == pytest.approx(1 / 8, abs=0.02)
