"""Atoms that come, go or change: against numpy, finite differences and fresh potentials."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from support import oracles
from support.made_up import write_seam
from support.systems import WHEEL, copper, rattled, sheared, slab, write_config
from support.triplets import write_learnt_novelty, write_triplets
from support.yace import write_yace

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.method.adaptive import AdaptivePotential
from apserver.method.seam.file import read_seam
from apserver.models.registry import read_model
from apserver.parallel.engine import Engine
from apserver.runtime.team import Team
from apserver.setup.loading import load_setup
from apserver.switching.descriptors.csp import UNPAIRED
from apserver.switching.settings import Part, PartWithSource, Switching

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


def evaluate(potential, atoms):
    return potential.compute(np.ascontiguousarray(atoms.positions), atoms.cell[:], True)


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

    def run(atoms, fixed=None, **keys):
        fast = other
        if keys.get("descriptor") == "novelty":
            keys["descriptor"], fast = [PartWithSource.of(Part("novelty"), novelty)], triplets
        fixed = np.full(len(atoms), -1.0) if fixed is None else fixed
        given = structure_of(atoms), Switching(**MEAN | keys), fixed
        potential = AdaptivePotential(
            Engine(fast, eam, team), *given, read_seam(folder / "seam.json")
        )
        offsets = {"Ni": 0.1}
        potential.offsets = np.array([offsets.get(e, 0.0) for e in potential.structure.elements])
        return potential

    with closing(Team()) as team:
        yield run


@pytest.mark.parametrize("kind", PAIRLESS)
def test_without_fixed_pairs_a_change_is_a_fresh_start(build, kind):
    reference = build(nickel(), **PAIRLESS[kind])
    before = evaluate(reference, nickel())
    atoms, origins = with_changes(nickel())
    result = evaluate(reference.changed(structure_of(atoms), origins), atoms)
    assert ((result.switching > 0) & (result.switching < 1)).any()
    assert_same(result, evaluate(build(atoms, **PAIRLESS[kind]), atoms))
    assert_same(evaluate(reference, nickel()), before)


@pytest.mark.parametrize("keys", [{}, PAIRLESS["species"], PAIRLESS["novelty"]])
def test_swaps_give_fresh_results_and_build_nothing(build, keys):
    start = nickel()
    start.symbols[50] = "Al"
    reference, origins = build(start, **keys), np.arange(len(start))
    for site in 100, 50, 7:
        atoms = start.copy()
        atoms.numbers[[50, site]] = atoms.numbers[[site, 50]]
        swapped, moved = reference.changed(structure_of(atoms), origins), rattled(atoms, 0.02)
        assert_same(evaluate(swapped, moved), evaluate(build(atoms, **keys), moved))
        assert swapped.placer.sorts == 1
        assert swapped.descriptors.in_use == reference.descriptors.in_use
        assert (swapped.models, swapped._seam) == (reference.models, reference._seam)


def test_a_swap_after_a_deposition_keeps_the_tree_and_the_pairs(build):
    reference, (atoms, origins) = build(nickel()), with_changes(nickel())
    first = reference.changed(structure_of(atoms), origins)
    tree = first.place(atoms.positions, atoms.cell[:]).atoms
    atoms.numbers = np.roll(atoms.numbers, 1)
    second = reference.changed(structure_of(atoms), origins.copy())
    assert second.place(atoms.positions, atoms.cell[:]).atoms is tree
    assert second.descriptors.csp is first.descriptors.csp
    fresh = build(nickel()).changed(structure_of(atoms), origins)
    assert_same(evaluate(second, atoms), evaluate(fresh, atoms))


def test_atoms_that_stay_keep_their_pairs_and_the_others_are_precise(build):
    start = copper((3, 3, 6))
    start.symbols = ["Ni"] * len(start)
    atoms, origins = with_changes(start)
    atoms.positions[origins < 0] = [1.8, 0.0, 0.0]  # an interstitial
    result = evaluate(build(start).changed(structure_of(atoms), origins), atoms)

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
    potential = build(nickel(), **keys).changed(structure_of(atoms), origins)
    potential.hold(np.full(len(atoms), -1.0))
    result, orphans = evaluate(potential, atoms), potential.descriptors.csp.pairs.unpaired
    assert orphans.sum() == 13
    assert ((result.switching == 0) == orphans).all()
    near = np.argmax(np.where(orphans, 0, result.descriptor))
    chosen = [np.argmin(origins), np.argmax(orphans & (origins >= 0)), near]
    numeric = oracles.numeric_forces(potential, atoms, chosen)
    np.testing.assert_allclose(result.forces[chosen], numeric, rtol=0, atol=1e-6)
    numeric = oracles.numeric_virial(potential, atoms)
    np.testing.assert_allclose(result.virial / len(atoms), numeric / len(atoms), rtol=0, atol=1e-6)


def test_neither_first_positions_nor_earlier_changes_matter(build):
    reference, (atoms, origins) = build(nickel()), with_changes(nickel())
    expected = evaluate(build(nickel()).changed(structure_of(atoms), origins), atoms)
    earlier, others = with_changes(nickel(), seed=1)
    evaluate(reference.changed(structure_of(earlier), others), earlier)
    elsewhere = sheared(rattled(atoms, 0.5))
    assert_same(evaluate(reference.changed(structure_of(elsewhere), origins), atoms), expected)


def test_another_order_of_the_atoms_in_a_flipped_thin_cell_changes_nothing(build):
    atoms = nickel((1, 2, 8))
    reference, order = build(atoms), np.random.default_rng(0).permutation(len(atoms))
    expected, flipped = evaluate(reference, atoms), atoms[order]
    flipped.cell[1] += flipped.cell[0]
    result = evaluate(reference.changed(structure_of(flipped), order), flipped)
    np.testing.assert_allclose(result.forces, expected.forces[order], rtol=0, atol=1e-9)


def test_fixed_values_follow_their_atoms_and_outrank_a_lack_of_pairs(build):
    fixed, (atoms, origins) = np.linspace(0.1, 1, len(nickel())), with_changes(nickel())
    result = evaluate(build(nickel(), fixed).changed(structure_of(atoms), origins), atoms)
    assert (result.switching == np.where(origins < 0, 0, fixed[origins])).all()


def test_workers_take_turns_between_a_reference_and_its_changes(tmp_path):
    start, (atoms, origins) = nickel(), with_changes(nickel())
    models = WHEEL / "NiAlH_jea.eam.fs", write_yace(tmp_path / "random.yace")
    config = write_config(tmp_path, start, *models, offset=0, **PAIRLESS["moments"])
    with closing(load_setup(config, 2)) as setup:
        reference, structure = setup.adaptive, structure_of(atoms)
        before = evaluate(reference, start)
        changed = reference.changed(structure, origins)
        request = structure.positions, structure.cell, True, True
        result = changed.compute(*request)
        assert_same(evaluate(reference, start), before)
        expected = setup.prepare(structure, [], "fresh", "fixed").compute(*request)
    assert_same(result, expected)
    np.testing.assert_allclose(result.atom_virials, expected.atom_virials, rtol=0, atol=1e-9)


def test_all_atoms_may_be_new(build):
    atoms = nickel((1, 1, 3))
    potential = build(nickel()).changed(structure_of(atoms), np.full(len(atoms), -1))
    assert not evaluate(potential, atoms).switching.any()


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
        reference.changed(structure_of(atoms), origins)
    atoms, origins = atoms[origins >= 0], origins[origins >= 0]
    atoms.positions[:, 2] += 5
    result = evaluate(reference.changed(structure_of(atoms), origins), atoms)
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
def test_bad_origins_are_named(build, origins, message):
    with pytest.raises(InputError, match=message):
        build(nickel(1)).changed(structure_of(nickel(1)), np.array(origins))


def test_a_structure_that_cannot_be_served_is_refused(build):
    reference, origins = build(nickel(1)), np.arange(4)
    gold, opened = nickel(1), nickel(1)
    gold.symbols[0], opened.pbc = "Au", False
    for atoms, message in (gold, "no parameters for Au"), (opened, "pbc"), (gold[:0], "no atoms"):
        with pytest.raises(InputError, match=message):
            reference.changed(structure_of(atoms), origins[: len(atoms)])
