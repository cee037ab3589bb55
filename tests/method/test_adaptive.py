"""The mixed potential against the paper's equations, finite differences and its symmetries."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.cluster import Octahedron
from support import oracles
from support.made_up import write_seam
from support.systems import (
    CU_ACE,
    CU_EAM,
    SWITCHING,
    WHEEL,
    copper,
    fixed,
    rattled,
    rotation,
    sheared,
    slab,
    stored,
    write_config,
)
from support.triplets import write_learnt_novelty, write_triplets
from support.yace import write_yace

import apserver
from apserver.method.step import evaluate


def left_handed():
    atoms = sheared(slab((2, 3, 7)))
    atoms.set_cell(atoms.cell[:][[1, 0, 2]] @ rotation())
    atoms.positions = atoms.positions @ rotation()
    return atoms


def needle():
    """One atom wide, so that atoms are their own partners."""
    return rattled(fcc111("Cu", (1, 1, 14), a=3.63, vacuum=8.0, periodic=True))


def open_slab():
    atoms = slab((2, 2, 7))
    atoms.pbc, atoms.cell[2] = (True, True, False), 0
    return atoms


def wire():
    atoms = copper((6, 2, 6))
    atoms.pbc = False, True, False
    return atoms


def particle():
    return rattled(Octahedron("Cu", 9, 3, latticeconstant=3.63))


def nickel_aluminium():
    atoms = sheared(slab((2, 3, 7)))
    atoms.symbols = np.random.default_rng(0).choice(["Ni", "Ni", "Al"], len(atoms))
    return atoms


def with_solute():
    atoms = copper((2, 2, 9))
    atoms.symbols = ["Ni"] + ["Al"] * (len(atoms) - 1)
    return atoms


def narrow():
    return sheared(slab((2, 2, 9)))


def bcc_slab():
    atoms = rattled(bulk("Cu", "bcc", a=2.89, cubic=True) * (2, 3, 11), 0.03)
    atoms.center(vacuum=8.0, axis=2)
    return atoms


# The steps are wide, so that atoms lie on their slopes.
HALO = {"aggregate": "halo", "d_lo": 0.1, "d_hi": 2.5, "r_lo": 2.0, "seam": "seam.json"}
COORDINATION = f"{Path(__file__).parents[2]}/examples/descriptor/coordination.py:Coordination"
SEVERAL = [{"name": "csp", "reference": 0.2}, {"name": "strain", "scale": 9}, {"name": "moments"}]
PEAK = {"descriptor": "novelty", "novelty": "novelty.json", "aggregate": "peak", "r_lo": 0.0}
PEAK |= {"g_lo": 1.0, "g_hi": 6.0, "d_lo": 0.04, "d_hi": 0.45}
DISORDER = {"g_lo": 0.3, "g_hi": 3.0, "d_lo": 1.0, "d_hi": 25.0, "r_lo": 2.0, "r_hi": 5.0}
SYSTEMS = {
    "triclinic": (lambda: sheared(slab()), {}),
    "left-handed": (left_handed, {}),
    "needle": (needle, {}),
    "open slab": (open_slab, {}),
    "wire": (wire, {}),
    "particle": (particle, {}),
    "wide average": (lambda: slab((2, 2, 10)), {"r_lo": 11.0, "r_hi": 12.0, "d_hi": 2.0}),
    "held": (
        slab,
        {"tail": fixed("region = {z = [0, 14]}", 1.0) + fixed("indices = [5, 100]", 0.4)},
    ),
    "offset": (slab, {"offset": 0.5}),
    "pyace": (needle, {"backend": "pyace"}),
    "alloy": (nickel_aluminium, {"fast": WHEEL / "NiAlH_jea.eam.fs", "precise": "random.yace"}),
    "ACE as fast": (needle, {"fast": CU_ACE, "precise": "copper.yace"}),
    "two EAMs": (needle, {"precise": WHEEL / "Cu_zhou.eam.alloy"}),
    "seam": (needle, {"seam": "seam.json"}),
    "alloy seam": (
        nickel_aluminium,
        {"fast": WHEEL / "NiAlH_jea.eam.fs", "precise": "random.yace", "seam": "seam.json"},
    ),
    "csp halo": (narrow, {**HALO, "g_lo": 3.0, "g_hi": 40.0, "d_hi": 1.5}),
    "moments": (needle, {"descriptor": "moments", "d_lo": 0.4, "d_hi": 2.0}),
    "moments halo": (
        bcc_slab,
        {**HALO, "descriptor": "moments", "lattice": "bcc", "g_lo": 0.5, "g_hi": 40.0},
    ),
    "strain": (narrow, {"descriptor": "strain", "reference": 0.01, "d_lo": 0.055, "d_hi": 0.08}),
    "several": (narrow, {"descriptor": SEVERAL, "d_lo": 0.9, "seam": "seam.json"}),
    "several halo": (
        narrow,
        {**HALO, "descriptor": SEVERAL, "g_lo": 3.0, "g_hi": 50.0, "d_hi": 1.5},
    ),
    "species": (
        with_solute,
        {
            **HALO,
            "descriptor": "species",
            "species": "Ni",
            "fast": WHEEL / "Al_jnp.eam",
            "precise": "random.yace",
            "d_hi": 0.9,
            "r_lo": 6.5,
            "r_hi": 11.0,
        },
    ),
    "novelty": (narrow, {**PEAK, "fast": "triplets.json"}),
    "novelty of an alloy": (
        nickel_aluminium,
        {**PEAK, "fast": "triplets.json", "precise": "random.yace", "r_lo": 1.5},
    ),
    "novelty and disorder": (narrow, {**PEAK, "fast": "triplets.json", "disorder": DISORDER}),
    "novelty mean": (
        narrow,
        {"descriptor": "novelty", "novelty": "novelty.json", "d_lo": 1.0, "d_hi": 2.5},
    ),
    "csp peak": (narrow, {**PEAK, "descriptor": "csp", "novelty": None, "g_lo": 3.0, "g_hi": 30.0}),
    "the user's": (needle, {"descriptor": COORDINATION, "reference": 12, "d_lo": 0.1, "d_hi": 0.6}),
}


@pytest.fixture(scope="module", params=SYSTEMS)
def system(request, tmp_path_factory):
    """A potential, atoms that have moved since its reference, and the result for them."""
    folder = tmp_path_factory.mktemp("system")
    write_yace(folder / "random.yace")
    write_yace(folder / "copper.yace", ("Cu",), (2,))
    write_seam(folder / "seam.json", ["Al", "Cu", "Ni"])
    build, settings = SYSTEMS[request.param]
    write_triplets(folder / "triplets.json", ["Al", "Cu", "Ni"])
    if settings.get("novelty"):
        crystal = sheared(copper(3, 0))
        crystal.symbols = np.random.default_rng(0).choice(build().symbols, len(crystal))
        write_learnt_novelty(folder / "novelty.json", crystal)
    config = write_config(folder, build(), **settings)
    atoms = rattled(stored(config), 0.02, seed=1)
    with apserver.load(config) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
        assert {0.0, 1.0} < set(result.switching), "every kind of atom is needed"
        yield potential, atoms, result


def assert_unchanged(result, expected, turn=None):
    """Only rounding differs: positions of some 100 Å carry 1e-14 Å."""
    turn = np.eye(3) if turn is None else turn
    np.testing.assert_allclose(result.atom_energies, expected.atom_energies, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.forces, expected.forces @ turn, rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.virial, turn.T @ expected.virial @ turn, rtol=0, atol=1e-8)


def test_forces_are_minus_the_gradient_in_and_around_the_transition_zone(system):
    potential, atoms, result = system
    by_distance_from_half = np.argsort(np.abs(result.switching - 0.5))
    chosen = [*by_distance_from_half[:3], result.switching.argmin(), result.switching.argmax()]
    numeric = oracles.numeric_forces(potential, atoms, chosen)
    np.testing.assert_allclose(result.forces[chosen], numeric, rtol=0, atol=1e-6)


def test_the_virial_is_minus_the_derivative_by_strain(system):
    potential, atoms, result = system
    numeric = oracles.numeric_virial(potential, atoms)
    np.testing.assert_allclose(result.virial / len(atoms), numeric / len(atoms), rtol=0, atol=1e-6)


def test_the_net_force_is_zero(system):
    assert np.abs(system[2].forces.sum(axis=0)).max() < 1e-10


def test_the_energy_error_of_nve_is_the_integrators_alone(system):
    """It falls fourfold with half the step; an error in the forces would stay."""
    potential, atoms, _ = system
    coarse, fine = (oracles.energy_swing(potential, atoms, 0.4 / n, 6 * n) for n in (1, 2))
    assert coarse / fine == pytest.approx(4, rel=0.1)


def test_rotation_turns_the_result(system):
    potential, atoms, result = system
    turn = rotation(3)
    assert_unchanged(potential.compute(atoms.positions @ turn, atoms.cell[:] @ turn), result, turn)


def test_wrapping_and_translation_change_nothing(system):
    potential, atoms, result = system
    cells = np.random.default_rng(0).integers(-4, 5, (len(atoms), 3)) * atoms.pbc
    moved = atoms.positions + cells @ atoms.cell[:] + [3.3, -17.0, 21.0]
    assert_unchanged(potential.compute(moved, atoms.cell[:]), result)


def test_earlier_requests_change_nothing(system):
    potential, atoms, result = system
    shuffled = np.random.default_rng(0).permutation(atoms.positions)
    potential.compute(1.02 * shuffled, 1.02 * atoms.cell[:])
    assert_unchanged(potential.compute(atoms.positions, atoms.cell[:]), result)


def test_skipping_the_descriptor_changes_no_bit(system):
    potential, atoms, _ = system
    full, quick = (
        potential.compute(atoms.positions, atoms.cell[:], descriptor=d) for d in (True, False)
    )
    assert quick.energy == full.energy
    assert (quick.forces == full.forces).all()


def test_the_most_pushed_atom_is_that_of_the_largest_switching_force(system):
    potential, atoms, result = system
    mixture, frame = potential._system.mixture, (atoms.positions, np.array(atoms.cell))
    atom = evaluate(mixture, *frame).diagnostics.most_pushed
    held = evaluate(mixture.with_fixed(result.switching), *frame).result
    pushes = np.abs(result.forces - held.forces).max(axis=1)
    assert pushes[atom] == pytest.approx(pushes.max(), abs=1e-9) and pushes[atom] > 1e-4


def with_atom_virials(potential, positions, cell):
    return potential.compute(positions, np.array(cell), atom_virials=True)


def test_atom_virials_sum_to_the_virial_and_change_nothing_else(system):
    potential, atoms, result = system
    found = with_atom_virials(potential, atoms.positions, atoms.cell)
    assert_unchanged(found, result)
    total = found.atom_virials.sum(axis=0)
    np.testing.assert_allclose(total, result.virial[oracles.VOIGT], rtol=0, atol=1e-8)
    assert potential.compute(atoms.positions, atoms.cell[:]).atom_virials.shape == (0, 6)
    cells = np.random.default_rng(0).integers(-2, 3, (len(atoms), 3)) * atoms.pbc
    wrapped = with_atom_virials(potential, atoms.positions + cells @ atoms.cell[:], atoms.cell)
    # Rounding in the finite differences of a user's descriptor sets this tolerance.
    np.testing.assert_allclose(wrapped.atom_virials, found.atom_virials, rtol=0, atol=1e-7)


def test_a_free_particle_feels_no_torque(tmp_path):
    atoms = particle()
    with apserver.load(write_config(tmp_path, atoms)) as potential:
        result = potential.compute(atoms.positions, np.zeros((3, 3)))
    assert ((result.switching > 0.01) & (result.switching < 0.99)).any()
    assert np.abs(np.cross(atoms.positions, result.forces).sum(axis=0)).max() < 1e-9


def test_the_number_of_workers_changes_no_bit(tmp_path):
    atoms = slab((7, 7, 22))  # enough for every phase to use its threads
    config, results = write_config(tmp_path, atoms), []
    for cores in (1, 2, 3):
        with apserver.load(config, cores=cores) as potential:
            results += [potential.compute(atoms.positions, atoms.cell[:]) for _ in range(2)]
    for result in results[1:]:
        assert result.energy == results[0].energy
        assert (result.forces == results[0].forces).all()
        assert (result.virial == results[0].virial).all()


def test_energies_follow_the_papers_equations(tmp_path):
    config = write_config(tmp_path, slab(), offset=-0.1)
    atoms = sheared(rattled(stored(config), 0.03, seed=2))
    with apserver.load(config) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
    g = oracles.centrosymmetry(stored(config), atoms, 12)
    d = oracles.local_average(atoms, g, SWITCHING["r_lo"], SWITCHING["r_hi"])
    switch = oracles.transition(d, SWITCHING["d_lo"], SWITCHING["d_hi"])
    fast = oracles.lammps_results(tmp_path, atoms, "eam/alloy", CU_EAM)[0] - 0.1
    expected = switch * fast + (1 - switch) * oracles.pyace_results(CU_ACE, atoms)[0]
    np.testing.assert_allclose(result.descriptor, d, rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.switching, switch, rtol=0, atol=1e-11)
    np.testing.assert_allclose(result.atom_energies, expected, rtol=0, atol=1e-8)
    assert result.energy == pytest.approx(expected.sum(), abs=1e-8 * len(atoms))


def test_a_one_atom_cell_is_the_crystal(tmp_path):
    atoms = bulk("Cu", a=3.6)
    with apserver.load(
        write_config(tmp_path, atoms, tail=fixed('species = "Cu"', 0.25), offset=0)
    ) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
    crystal = bulk("Cu", a=3.6, cubic=True) * 3
    fast = oracles.lammps_results(tmp_path, crystal, "eam/alloy", CU_EAM)
    precise = oracles.pyace_results(CU_ACE, crystal)
    assert result.descriptor[0] == pytest.approx(0, abs=1e-20)
    assert result.energy == pytest.approx(0.25 * fast[0][0] + 0.75 * precise[0][0], abs=1e-8)
    np.testing.assert_allclose(
        result.virial, (0.25 * fast[2] + 0.75 * precise[2]) / len(crystal), atol=1e-6
    )


def test_a_particle_across_the_corner_of_a_huge_box_is_a_free_particle(tmp_path):
    free, boxed = particle(), particle()
    boxed.positions -= boxed.positions.mean(axis=0).round()
    boxed.cell, boxed.pbc = [10_000] * 3, True
    boxed.wrap()
    results = []
    for name, atoms in (("free", free), ("boxed", boxed)):
        with apserver.load(write_config(tmp_path / name, atoms, offset=0)) as potential:
            results.append(potential.compute(atoms.positions, atoms.cell[:]))
    np.testing.assert_allclose(results[1].forces, results[0].forces, rtol=0, atol=1e-8)
