"""The same lattice in another basis gives the same result."""

import numpy as np
import pytest
from ase.build import bulk, fcc111
from hypothesis import example, given
from hypothesis import strategies as st
from support.systems import rattled, rotation, write_config

import apserver

CUBE = bulk("Cu", a=3.63, cubic=True)
CELLS = {
    "thin": CUBE * (6, 1, 6),
    "needle": CUBE * (1, 7, 1),
    "small cube": CUBE * 2,
    "thick": CUBE * 5,
    "primitive": bulk("Cu", a=3.63) * (1, 2, 3),
    "open slab": fcc111("Cu", (1, 4, 9), a=3.63, vacuum=5.0),
}


@pytest.fixture(scope="module", params=CELLS)
def system(request, tmp_path_factory):
    atoms = CELLS[request.param]
    with apserver.load(write_config(tmp_path_factory.mktemp("cell"), atoms), cores=1) as potential:
        yield atoms, potential


def other_basis(periodic, random):
    """Up to six flips, then a permutation and signs."""
    axes, change = np.flatnonzero(periodic), np.eye(3)
    for _ in range(random.integers(7)):
        one, other = random.choice(axes, 2, replace=False)
        change[one] += random.choice([-1, 1]) * change[other]
    if random.random() < 0.5:
        change[axes] = change[random.permutation(axes)] * random.choice([-1, 1], (len(axes), 1))
    return change


@example(seed=0, is_turned=False)  # in the open slab, a mirror image fits as well
@example(seed=22, is_turned=False)  # and here its basis is four flips away
@given(seed=st.integers(0, 10**6), is_turned=st.booleans())
def test_any_basis_of_a_strained_and_turned_lattice_gives_the_same(system, seed, is_turned):
    atoms, potential = system
    random = np.random.default_rng(seed)
    deformation = np.eye(3) + random.normal(0, 0.03, (3, 3))
    deformation = deformation @ rotation(seed) if is_turned else deformation
    positions, cell = rattled(atoms, 0.08, seed).positions @ deformation, atoms.cell @ deformation
    expected = potential.compute(positions, cell)
    heights = atoms.positions[:, 2]
    is_inside = atoms.pbc[2] | (np.abs(heights - heights.mean()) < 3)  # no surface within r_hi
    assert np.median(expected.descriptor[is_inside]) < 1.5  # the pairs have their right images
    cell = other_basis(atoms.pbc, random) @ cell
    wrapped = positions - (np.floor(positions @ np.linalg.inv(cell)) * atoms.pbc) @ cell
    found = potential.compute(wrapped, cell)
    np.testing.assert_allclose(found.descriptor, expected.descriptor, rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.forces, expected.forces, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found.virial, expected.virial, rtol=0, atol=1e-7)


def test_a_real_shear_of_any_size_keeps_the_pairs(tmp_path):
    atoms = CUBE * (1, 6, 2)
    with apserver.load(write_config(tmp_path, atoms), cores=1) as potential:
        for amount in np.linspace(0, 2, 21):
            shear = np.eye(3) + amount * np.outer([0, 1, 0], [1, 0, 0])
            assert (
                potential.compute(atoms.positions @ shear, atoms.cell @ shear).descriptor.max()
                < 1e-9
            )
