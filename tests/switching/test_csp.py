"""g, d and λ in arbitrary cells against numpy, and the rules that fix the pairs."""

from contextlib import closing

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100
from hypothesis import given
from hypothesis import strategies as st
from support import oracles
from support.systems import CU_ACE, CU_EAM, copper, rattled, rotation, slab

from apserver.formats.structure import Structure
from apserver.geometry.border import ALONE
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer, in_atom_order
from apserver.method.mixture import Mixture
from apserver.method.step import switch_at
from apserver.models.registry import read_model
from apserver.parallel.engine import Engine
from apserver.runtime.team import Team
from apserver.switching.aggregates.kinds import PlainMean
from apserver.switching.settings import Switching


@pytest.fixture(scope="module")
def simulate():
    def build(atoms, neighbours=12, d_lo=0.7, r_lo=3.0, r_hi=5.0):
        structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
        settings = Switching(d_lo, d_lo + 1, r_hi, r_lo, lattice=neighbours)
        return Mixture.free(engine, structure, settings)

    with closing(Team()) as team:
        engine = Engine(read_model([CU_EAM], "fast"), read_model([CU_ACE], "precise"), team)
        yield build


def switch(simulation, atoms, descriptor=True):
    """Return g, d and λ."""
    placed, field, aggregate, weights = switch_at(
        simulation, atoms.positions, atoms.cell[:], descriptor
    )
    return [
        in_atom_order(placed, values)
        for values in (field.values[0], aggregate.descriptor, weights.fast)
    ]


@given(
    seed=st.integers(0, 1000),
    size=st.tuples(*[st.integers(2, 4)] * 3),
    pbc=st.tuples(*[st.booleans()] * 3),
    skew=st.integers(-3, 3),
    neighbours=st.sampled_from([4, 12, 14, 18]),
    r_hi=st.floats(2.0, 10.0),
)
def test_any_cell_gives_the_descriptor_of_plain_numpy(
    simulate, seed, size, pbc, skew, neighbours, r_hi
):
    reference = rattled(bulk("Cu", a=3.6, cubic=True) * size, 0.15, seed)
    reference.pbc = pbc
    reference.cell[1] += skew * pbc[0] * reference.cell[0]
    reference.set_cell(reference.cell[:] @ rotation(seed), scale_atoms=True)
    atoms = rattled(reference, 0.1, seed + 1)
    atoms.set_cell(atoms.cell[:] @ (np.eye(3) + 0.03 * rotation(seed + 1)), scale_atoms=True)
    expected = oracles.centrosymmetry(reference, atoms, neighbours)
    average = oracles.local_average(atoms, expected, r_hi / 2, r_hi)
    atoms.wrap()
    g, d, _ = switch(simulate(reference, neighbours, r_lo=r_hi / 2, r_hi=r_hi), atoms)
    np.testing.assert_allclose(g, expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(d, average, rtol=0, atol=1e-10)


@given(d_lo=st.floats(0.25, 0.9), r_hi=st.floats(6.0, 16.0), seed=st.integers(0, 100))
def test_the_bounds_never_clear_an_atom_that_is_not_fast(simulate, d_lo, r_hi, seed):
    atoms = rattled(slab((4, 4, 14), 0), 0.05, seed)
    del atoms[seed]
    simulation = simulate(atoms, d_lo=d_lo, r_lo=r_hi - 1, r_hi=r_hi)
    assert (switch(simulation, atoms, False)[2] == switch(simulation, atoms)[2]).all()


@pytest.mark.parametrize(("r_lo", "r_hi"), [(0.0, 5.0), (4.0, 4.001), (8.0, 8.001), (9.0, 10.0)])
def test_the_rounding_of_the_bounds_clears_no_atom_a_hair_above_d_lo(simulate, r_lo, r_hi):
    """All atoms have the same g here, so every term of a bound is next to nothing."""
    atoms = copper(5, 0)
    simulation = simulate(atoms, r_lo=r_lo, r_hi=r_hi)
    atoms.positions[np.rint(atoms.positions[:, 2] / 1.815) % 2 == 0, 0] += 0.2
    d = switch(simulation, atoms)[1]
    simulation.settings.d_lo = d.min() * (1 - 1e-10)
    assert (switch(simulation, atoms, False)[1] == d).all()


@pytest.mark.parametrize(("r_lo", "r_hi"), [(30.0, 31.0), (6.5, 6.501)])
def test_terms_of_a_bound_that_all_but_cancel_clear_no_atom(r_lo, r_hi):
    """Every w is 1 in this cluster, so the bound is the sum itself, which is a hair above 0."""
    cluster, random = bulk("Cu", a=2.2, cubic=True) * 2, np.random.default_rng(0)
    cluster.pbc = False
    with closing(Team()) as team:
        basis = Periodicity(cluster.cell[:], cluster.pbc, len(cluster)).basis(cluster.cell[:])
        placed = Placer(np.zeros(len(cluster), np.int32), team).place(cluster.positions, basis)
        for g in random.uniform(0, 2, (50, 1, len(cluster))):
            settings, free = (
                Switching(g.mean() * (1 - 1e-12), 5.0, r_hi, r_lo),
                -np.ones(len(cluster)),
            )
            mean = PlainMean(placed, settings, g, team, ALONE, free, False, False)
            np.testing.assert_allclose(mean.descriptor, g.mean(), rtol=1e-14)


def test_the_bounds_clear_thermal_bulk(simulate):
    atoms = copper(8)
    assert not switch(simulate(atoms, r_lo=15.0, r_hi=16.0), atoms, False)[1].any()


def test_ties_in_a_perfect_surface_survive_rounding_rotation_and_wrapping(simulate):
    perfect = fcc100("Cu", (3, 3, 4), a=3.6, vacuum=8.0, periodic=True)
    moved = rattled(perfect, 3e-9)
    moved.positions += 20.0
    moved.wrap()
    moved.set_cell(moved.cell[:] @ rotation(), scale_atoms=True)
    assert (
        simulate(moved).reference.pairs_summary[0] == simulate(perfect).reference.pairs_summary[0]
    )


def test_released_structures_keep_their_pairs(simulate):
    """Restarts depend on these. If one changes, the rule has: that breaks a promise."""
    surface = fcc100("Cu", (3, 3, 4), a=3.6, vacuum=8.0, periodic=True)
    tiny = fcc100("Cu", (1, 1, 5), a=3.6, vacuum=8.0, periodic=True)
    found = [
        simulate(atoms, count).reference.pairs_summary[0]
        for atoms, count in ((surface, 12), (surface, 14), (tiny, 12))
    ]
    assert found == ["b1a9133d437367bb", "c1e65652b51db3d6", "4c701da02edaa77b"]


def test_an_atom_with_too_few_neighbours_has_a_constant_g_and_is_precise(simulate):
    atoms = copper(3) + Atoms("Cu2", [[40, 0, 0], [42.3, 0, 0]])
    atoms.pbc = False
    g, _, switching = switch(simulate(atoms), atoms)
    assert g[-2:].tolist() == [100, 100]
    assert not switching[-2:].any()


def test_beads_and_wrapping_do_not_sort_the_atoms_again(simulate):
    reference = slab((4, 4, 8))
    simulation = simulate(reference)
    for seed in range(8):
        bead = rattled(reference, 0.12, seed)
        if seed % 2:
            bead.wrap()
        switch(simulation, bead)
    assert simulation.domain.placer.sorts == 1
    reference.positions = np.random.default_rng(0).permutation(reference.positions)
    switch(simulation, reference)
    assert simulation.domain.placer.sorts == 2
