"""Atoms that come, go or change: against numpy, finite differences and fresh potentials."""

from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from support import oracles
from support.made_up import write_seam
from support.systems import WHEEL, copper, rattled, sheared, slab, write_config
from support.triplets import write_learnt_novelty, write_triplets
from support.yace import write_yace

import apserver
from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.method.reference import LocalAtoms, ReferenceStructure
from apserver.method.seam.file import read_seam
from apserver.method.step import evaluate
from apserver.models.registry import read_model
from apserver.parallel.engine import Engine
from apserver.runtime.team import Team
from apserver.setup.loading import load_system
from apserver.setup.request import Change, Request
from apserver.switching.descriptors.csp import UNPAIRED
from apserver.switching.settings import Fixed, Part, PartWithSource, Switching

COORDINATION = f"{Path(__file__).parents[2]}/examples/descriptor/coordination.py:Coordination"
MEAN = {"lattice": "fcc", "d_lo": 0.7, "d_hi": 3.0, "r_lo": 3.5, "r_hi": 6.0}
HALO = {"aggregate": "halo", "g_lo": 3.0, "g_hi": 40.0, "d_lo": 0.1, "d_hi": 2.5, "r_lo": 2.0}
PEAK = {"aggregate": "peak", "g_lo": 1.0, "g_hi": 6.0, "d_lo": 0.04, "d_hi": 0.45, "r_lo": 0.0}
PAIRLESS = {
    "moments": {"descriptor": "moments", "lattice_constant": 3.63, "d_lo": 0.4, "d_hi": 2.0},
    "species": {**HALO, "descriptor": "species", "species": "Al", "g_lo": 0.0, "g_hi": 1.0},
    "novelty": {**PEAK, "descriptor": "novelty"},
    "the user's": {"descriptor": COORDINATION, "reference": 12, "d_lo": 0.1, "d_hi": 0.6},
    "fresh pairs": {"nonconservative": "fresh-pairs"},
}


def structure_of(atoms):
    return Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)


def result_of(mixture, atoms):
    return evaluate(mixture, np.ascontiguousarray(atoms.positions), atoms.cell[:], True).result


def changed(mixture, atoms, origins):
    return mixture.with_atoms(LocalAtoms.whole(structure_of(atoms), origins))


def nickel(size=(2, 2, 12)):
    atoms = sheared(slab(size))
    atoms.symbols = ["Ni"] * len(atoms)
    return atoms


def with_changes(atoms, seed=0):
    """Take an atom from the middle, put aluminium on top and on one site, and shuffle all."""
    origins = np.r_[np.delete(np.arange(len(atoms)), np.argsort(atoms.positions[:, 2])[80]), -1]
    top = atoms.positions[atoms.positions[:, 2].argmax()]
    other = atoms[origins[:-1]] + Atoms("Al", [top + np.array([1.8, 0.1, 1.8])])
    other.symbols[20] = "Al"
    order = np.random.default_rng(seed).permutation(len(other))
    return rattled(other[order], 0.02, seed), origins[order]


def assert_same(result, expected):
    """Only the order of the sums differs."""
    for name in "switching", "descriptor", "atom_energies", "forces", "virial":
        found, wanted = getattr(result, name), getattr(expected, name)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-9, err_msg=name)


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    """Return a function that sets up a potential from nothing."""
    folder = tmp_path_factory.mktemp("changes")
    write_seam(folder / "seam.json", ["Al", "Ni"])
    crystal = sheared(copper(3, 0))
    crystal.symbols = np.random.default_rng(0).choice(["Ni"] * 9 + ["Al"], len(crystal))
    novelty = write_learnt_novelty(folder / "novelty.json", crystal)
    eam, other = (read_model([WHEEL / f"NiAlH_jea.eam.{kind}"], "fast") for kind in ("fs", "alloy"))
    triplets = read_model([write_triplets(folder / "triplets.json")], "fast")

    def run(atoms, fixed=(), **keys):
        fast = other
        if keys.get("descriptor") == "novelty":
            keys["descriptor"], fast = [PartWithSource.of(Part("novelty"), novelty)], triplets
        engine, own = Engine(fast, eam, team), LocalAtoms.whole(structure_of(atoms))
        entries = [Fixed(value, [atom]) for atom, value in enumerate(fixed)]
        reference = ReferenceStructure(own, Switching(**MEAN | keys), entries, team)
        mixture = Mixture.of(engine, reference, own, read_seam(folder / "seam.json"))
        return mixture.with_offsets(np.array([0.1 * (e == "Ni") for e in mixture.elements]))

    with closing(Team()) as team:
        yield run


@pytest.mark.parametrize("kind", PAIRLESS)
def test_without_fixed_pairs_a_change_is_a_fresh_start(build, kind):
    reference = build(nickel(), **PAIRLESS[kind])
    before = result_of(reference, nickel())
    atoms, origins = with_changes(nickel())
    result = result_of(changed(reference, atoms, origins), atoms)
    assert ((result.switching > 0) & (result.switching < 1)).any()
    assert_same(result, result_of(build(atoms, **PAIRLESS[kind]), atoms))
    assert_same(result_of(reference, nickel()), before)


@pytest.mark.parametrize("keys", [{}, PAIRLESS["species"], PAIRLESS["novelty"]])
def test_swaps_give_fresh_results_and_build_nothing(build, keys):
    start = nickel()
    start.symbols[50] = "Al"
    reference, origins = build(start, **keys), np.arange(len(start))
    for site in 100, 50, 7:
        atoms = start.copy()
        atoms.numbers[[50, site]] = atoms.numbers[[site, 50]]
        swapped, moved = changed(reference, atoms, origins), rattled(atoms, 0.02)
        assert_same(result_of(swapped, moved), result_of(build(atoms, **keys), moved))
        assert swapped.domain.placer.sorts == 1
        assert swapped.descriptors.members == reference.descriptors.members
        assert swapped.descriptors.shared is reference.descriptors.shared
        assert (swapped.models, swapped.seams) == (reference.models, reference.seams)


def test_a_swap_after_a_deposition_keeps_the_tree_and_the_pairs(build):
    reference, (atoms, origins) = build(nickel()), with_changes(nickel())
    first = changed(reference, atoms, origins)
    tree = first.place(atoms.positions, atoms.cell[:]).atoms
    atoms.numbers = np.roll(atoms.numbers, 1)
    second = changed(first, atoms, origins.copy())
    assert second.place(atoms.positions, atoms.cell[:]).atoms is tree
    assert second.descriptors.csp is first.descriptors.csp
    fresh = changed(build(nickel()), atoms, origins)
    assert_same(result_of(second, atoms), result_of(fresh, atoms))


def test_atoms_that_stay_keep_their_pairs_and_the_others_are_precise(build):
    start = copper((3, 3, 6))
    start.symbols = ["Ni"] * len(start)
    atoms, origins = with_changes(start)
    atoms.positions[origins < 0] = [1.8, 0.0, 0.0]  # an interstitial
    result = result_of(changed(build(start), atoms, origins), atoms)

    stay, whole = origins >= 0, start.copy()
    whole.positions[origins[stay]] = atoms.positions[stay]
    (gone,) = set(range(len(start))) - set(origins)
    orphans = ~stay | (start.get_distances(gone, origins, mic=True) < 3.0)
    assert orphans.sum() == 13
    g = np.where(orphans, UNPAIRED, oracles.centrosymmetry(start, whole, 12)[origins])
    d = oracles.local_average(atoms, g, MEAN["r_lo"], MEAN["r_hi"])
    switch = np.where(orphans, 0, oracles.transition(d, MEAN["d_lo"], MEAN["d_hi"]))
    np.testing.assert_allclose(result.descriptor, d, rtol=0, atol=1e-10)
    np.testing.assert_allclose(result.switching, switch, rtol=0, atol=1e-10)


@pytest.mark.parametrize("keys", [{"d_hi": 60.0}, HALO | {"d_hi": 30.0}, PEAK | {"d_hi": 5.0}])
def test_orphans_are_precise_under_any_thresholds_and_forces_are_conservative(build, keys):
    atoms, origins = with_changes(nickel())
    potential = changed(build(nickel(), **keys), atoms, origins)
    result, orphans = result_of(potential, atoms), potential.descriptors.csp.pairs.unpaired
    assert orphans.sum() == 13
    assert ((result.switching == 0) == orphans).all()
    near = np.argmax(np.where(orphans, 0, result.descriptor))
    chosen = [np.argmin(origins), np.argmax(orphans & (origins >= 0)), near]
    calculator = SimpleNamespace(
        compute=lambda *frame, **_: evaluate(potential, *map(np.array, frame)).result
    )
    numeric = oracles.numeric_forces(calculator, atoms, chosen)
    np.testing.assert_allclose(result.forces[chosen], numeric, rtol=0, atol=1e-6)
    numeric = oracles.numeric_virial(calculator, atoms)
    np.testing.assert_allclose(result.virial / len(atoms), numeric / len(atoms), rtol=0, atol=1e-6)


def test_neither_first_positions_nor_earlier_changes_matter(build):
    reference, (atoms, origins) = build(nickel()), with_changes(nickel())
    expected = result_of(changed(build(nickel()), atoms, origins), atoms)
    earlier, others = with_changes(nickel(), seed=1)
    result_of(changed(reference, earlier, others), earlier)
    elsewhere = sheared(rattled(atoms, 0.5))
    assert_same(result_of(changed(reference, elsewhere, origins), atoms), expected)


def test_another_order_of_the_atoms_in_a_flipped_thin_cell_changes_nothing(build):
    atoms = nickel((1, 2, 8))
    reference, order = build(atoms), np.random.default_rng(0).permutation(len(atoms))
    expected, flipped = result_of(reference, atoms), atoms[order]
    flipped.cell[1] += flipped.cell[0]
    result = result_of(changed(reference, flipped, order), flipped)
    np.testing.assert_allclose(result.forces, expected.forces[order], rtol=0, atol=1e-9)


def test_fixed_values_follow_their_atoms_and_outrank_a_lack_of_pairs(build):
    fixed, (atoms, origins) = np.linspace(0.1, 1, len(nickel())), with_changes(nickel())
    result = result_of(changed(build(nickel(), fixed), atoms, origins), atoms)
    assert (result.switching == np.where(origins < 0, 0, fixed[origins])).all()


def test_workers_take_turns_between_a_reference_and_its_changes(tmp_path):
    start, (atoms, origins) = nickel(), with_changes(nickel())
    models = WHEEL / "NiAlH_jea.eam.fs", write_yace(tmp_path / "random.yace")
    config = write_config(tmp_path, start, *models, offset=0, **PAIRLESS["moments"])
    with closing(load_system(config, 2)) as system:
        structure, own = structure_of(atoms), Request(start.positions, start.cell[:], True)
        before, request = system.compute(own), Request(atoms.positions, atoms.cell[:], True, True)
        result = system.compute(request._replace(change=Change(atoms.numbers, origins)))
        assert_same(system.compute(own), before)
        expected = system.open(structure, []).compute(request)
    assert_same(result, expected)
    np.testing.assert_allclose(result.atom_virials, expected.atom_virials, rtol=0, atol=1e-9)


def test_all_atoms_may_be_new(build):
    atoms = nickel((1, 1, 3))
    potential = changed(build(nickel()), atoms, np.full(len(atoms), -1))
    assert not result_of(potential, atoms).switching.any()


OWN_SITES = """
import numpy as np

class Marked:
    def __init__(self, reference):
        self.marks = 1.0 * (reference.positions[:, 2] > 30) + (reference.symbols == "Al")

    def g(self, positions, cell):
        return self.marks

    def vjp(self, positions, cell, weights):
        return 0 * positions, np.zeros((3, 3))
"""


def test_a_users_descriptor_gets_the_references_sites_or_an_error(build, tmp_path):
    (tmp_path / "own.py").write_text(OWN_SITES)
    start, (atoms, origins) = nickel(), with_changes(nickel())
    reference = build(start, descriptor=f"{tmp_path}/own.py:Marked", r_lo=0.5, r_hi=1.0)
    with pytest.raises(InputError, match=r"Marked in .*: it uses the positions of its reference"):
        changed(reference, atoms, origins)
    atoms, origins = atoms[origins >= 0], origins[origins >= 0]
    atoms.positions[:, 2] += 5
    result = result_of(changed(reference, atoms, origins), atoms)
    expected = 1.0 * (start.positions[origins, 2] > 30) + (atoms.symbols == "Al")
    np.testing.assert_allclose(result.descriptor, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("origins", "message"),
    [
        ([0, 1, 2], r"origins has shape \(3,\) .* the request has 4 atoms. Give one integer"),
        ([0.0, 1.0, 2.0, 3.0], "type float64"),
        ([0, 1, 2, 4], r"origins\[3\] is 4, but the reference's atoms are 0 to 3"),
        ([0, -2, 2, 3], r"origins\[1\] is -2"),
        ([0, 1, 2, 2**32 + 3], r"origins\[3\] is 4294967299"),
        ([2, -1, -1, 2], r"origins\[0\] and origins\[3\] are both 2, .* Give -1"),
    ],
)
def test_bad_origins_are_named(cube, origins, message):
    with pytest.raises(InputError, match=message):
        cube.compute(nickel(1).positions, nickel(1).cell, numbers=[28] * 4, origins=origins)


def test_atoms_that_cannot_be_served_are_refused(cube):
    atoms = nickel(1)
    for numbers, message in ([79, 28, 28, 28], "no parameters for Au"), ([], "no atoms"):
        with pytest.raises(InputError, match=message):
            cube.compute(atoms.positions[: len(numbers)], atoms.cell, numbers=numbers)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    models = (WHEEL / f"NiAlH_jea.eam.{kind}" for kind in ("fs", "alloy"))
    config = write_config(tmp_path_factory.mktemp("cube"), nickel(1), *models)
    with apserver.load(config, cores=1) as potential:
        yield potential
