"""The tree's boxes, and its depth when atoms fly off."""

import numpy as np
import pytest
from ase import Atom, Atoms
from ase.build import bulk
from support.kernels import eam_results, placement_of
from support.systems import CU_EAM, copper, write_config

import apserver
from apserver.geometry.ghosts import _cell_range
from apserver.geometry.tree import BLOCK_ATOMS, CHILD, END, FIRST

MOST_LEVELS = 256


def with_spray(cluster, farthest):
    """Atoms fly off along three axes, spaced so that each cut at a vacuum parts only two."""
    outer = farthest * 0.937 ** np.arange(np.log(300 / farthest) // np.log(0.937))
    distances = np.concatenate([outer, 0.969 * outer])
    positions = np.vstack([cluster.positions, *(np.outer(distances, axis) for axis in np.eye(3))])
    return Atoms([29] * len(positions), positions)


def levels_of(nodes):
    levels = np.ones(len(nodes), int)
    for node, child in enumerate(nodes[:, CHILD]):
        if child >= 0:
            levels[child : child + 2] = levels[node] + 1
    return levels.max()


def test_a_spray_of_atoms_neither_deepens_the_tree_for_ever_nor_changes_a_force():
    cluster = copper(5)
    cluster.pbc = False
    atoms = with_spray(cluster, 9e7)
    assert 200 < levels_of(placement_of(atoms)[1].nodes) <= MOST_LEVELS
    forces, alone = (eam_results(CU_EAM, each)[1] for each in (atoms, cluster))
    # Only the order of the sums differs.
    np.testing.assert_allclose(forces[: len(cluster)], alone, rtol=0, atol=1e-10)
    assert not forces[len(cluster) :].any()


def test_a_tree_that_fits_is_cut_at_every_vacuum():
    cluster = copper(3)
    placed = placement_of(with_spray(cluster, 1e5))[1]
    assert len(cluster) < BLOCK_ATOMS and levels_of(placed.nodes) > 100
    first, end = placed.nodes[placed.blocks[0], [FIRST, END]]
    block = placed.atoms.reshape(-1, 8)[first:end]
    assert sorted(block[block >= 0]) == list(range(len(cluster)))


def test_every_box_is_that_of_the_atoms_below_it():
    placed = placement_of(with_spray(copper(7), 1e3))[1]
    points = np.where(placed.atoms.reshape(-1, 1, 8) < 0, np.nan, placed.positions)
    assert len(placed.blocks) > 5
    for (_, first, end), box in zip(placed.nodes, placed.boxes, strict=True):
        ends = [pick(points[first:end], axis=(0, 2)) for pick in (np.nanmin, np.nanmax)]
        assert (box == np.concatenate(ends)).all()


@pytest.mark.parametrize("size", [(6, 6, 12), (2, 2, 400)], ids=["slab", "needle"])
def test_the_images_that_a_block_tries_follow_its_neighbours_in_an_oblique_system(tmp_path, size):
    """One atom has left the (111) surface, whose normal lies along no axis."""
    atoms = bulk("Cu", a=3.63) * size + Atom("Cu")
    atoms.pbc, normal = (True, True, False), np.cross(*atoms.cell[:2])
    atoms.positions[-1] = atoms.positions[-2] + 3e4 * normal / np.linalg.norm(normal)
    with apserver.load(write_config(tmp_path, atoms, CU_EAM, CU_EAM), cores=1) as potential:
        placed = potential._system.mixture.place(atoms.positions, atoms.cell[:])
    for box in placed.boxes[placed.blocks]:
        for direction in 0, 1:
            first, end = _cell_range.py_func(placed, (box[:3], box[3:]), 6.0, direction)
            assert end - first < 25
