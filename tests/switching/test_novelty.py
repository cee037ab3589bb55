"""The descriptor "novelty" and the peak: against plain loops, and on real defects."""

import json

import numpy as np
import pytest
from ase.build import bulk
from support import oracles, triplets
from support.systems import copper, rattled, sheared, stored, write_config
from support.triplets import write_learnt_novelty, write_novelty, write_triplets

import apserver
from apserver.method.step import switch_at

PEAK = {"descriptor": "novelty", "novelty": "novelty.json", "aggregate": "peak", "lattice": None}
STEP = {"g_lo": 0.9, "g_hi": 3.4, "d_lo": 0.04, "d_hi": 0.45, "r_lo": 0.0, "r_hi": 7.0}
DISORDER = {"g_lo": 0.5, "g_hi": 1.0, "d_lo": 5.0, "d_hi": 15.0, "r_lo": 4.0, "r_hi": 6.0}


def load(folder, atoms, **keys):
    """The models do not matter here, so one cheap one serves as both."""
    model = write_triplets(folder / "model.json", sorted(set(atoms.symbols)))
    config = write_config(folder, atoms, model, model, **{**PEAK, **STEP, **keys})
    return apserver.load(config, cores=1), stored(config)


def copper_of(symbols):
    atoms = sheared(copper((1, 2, 4), 0.15))
    atoms.symbols = np.resize(symbols, len(atoms))
    return atoms


@pytest.mark.parametrize(
    ("known", "present", "pbc", "r_lo"),
    [
        (["Cu"], ["Cu"], True, 0.0),
        (["Ni", "Al", "Fe"], ["Al", "Ni", "Fe"], (True, False, True), 2.0),
        (["Ni", "Al", "Fe"], ["Fe", "Fe", "Fe", "He"], False, 0.0),
    ],
)
@pytest.mark.parametrize("more", [None, "kinds", "layers"])
def test_d_is_that_of_the_equations(tmp_path, known, present, pbc, r_lo, more):
    atoms = copper_of(present)
    atoms.pbc = pbc
    path = write_novelty(tmp_path / "novelty.json", known, (known * 2 + known[-1:]) * bool(more))
    if more == "layers":
        triplets.add_layers(path, copper_of(known))
    low = float(np.median(triplets.novelty(path, atoms)))
    keys = {"g_lo": low, "g_hi": 1.3 * low, "r_lo": r_lo, "r_hi": 4.5}
    potential, atoms = load(tmp_path, atoms, **keys)
    with potential:
        found = potential.compute(atoms.positions, atoms.cell).descriptor
    expected = triplets.peak(atoms, triplets.novelty(path, atoms), *keys.values())
    assert np.ptp(expected) > 0.05
    np.testing.assert_allclose(found**4, expected**4, rtol=0, atol=1e-10)


@pytest.mark.parametrize("aggregate", ["peak", "halo"])
def test_the_bound_on_d_in_a_precise_zone_changes_no_bit(tmp_path, aggregate):
    atoms = copper((3, 3, 12), 0.02)
    atoms.positions[:150] += np.random.default_rng(1).normal(0, 0.25, (150, 3))
    triplets.write_learnt_novelty(tmp_path / "novelty.json", copper(4, 0.0))
    potential, atoms = load(tmp_path, atoms, aggregate=aggregate, r_hi=5.0)
    with potential:
        exact, bounded = (
            potential.compute(atoms.positions, atoms.cell, descriptor=each)
            for each in (True, False)
        )
        place = potential._system.mixture, atoms.positions, atoms.cell[:]
        whole, part = (switch_at(*place, each).aggregate.descriptor for each in (True, False))
    assert np.count_nonzero(part < whole - 1e-3) >= 8  # a group
    assert np.any(exact.switching % 1)
    np.testing.assert_array_equal(bounded.switching, exact.switching)
    np.testing.assert_array_equal(bounded.forces, exact.forces)


@pytest.mark.parametrize("has_layers", [False, True])
def test_with_several_kinds_the_forces_are_the_energys_gradient(tmp_path, has_layers):
    atoms, elements = copper_of(["Ni", "Ni", "Al"]), ["Ni", "Al"]
    path = write_novelty(tmp_path / "novelty.json", elements, elements * 2 + ["Ni"])
    if has_layers:
        g = triplets.novelty(triplets.add_layers(path, atoms), atoms)
        assert np.count_nonzero((g > 0.9) & (g < 1.1)) > 3
    fast = write_triplets(tmp_path / "fast.json", elements)
    precise = write_triplets(tmp_path / "precise.json", elements, scale=0.3)
    low = float(np.quantile(triplets.novelty(path, atoms), 0.6))
    keys = PEAK | STEP | {"g_lo": low, "g_hi": 2 * low, "r_hi": 4.5}
    config = write_config(tmp_path, atoms, fast, precise, 0.0, **keys)
    atoms, way = stored(config), np.random.default_rng(0).normal(size=(len(atoms), 3))
    with apserver.load(config, cores=1) as potential:
        ahead, here, behind = (
            potential.compute(atoms.positions + step * way, atoms.cell) for step in (1e-6, 0, -1e-6)
        )
    assert np.count_nonzero((here.switching > 0.05) & (here.switching < 0.95)) > 3
    slope = (ahead.energy - behind.energy) / 2e-6
    assert slope == pytest.approx(-np.sum(here.forces * way), rel=1e-6)


def test_disorder_joins_g_as_its_equations_say(tmp_path):
    atoms = sheared(copper((1, 2, 4), 0.15))
    path = write_novelty(tmp_path / "novelty.json", ["Cu"])
    atoms.positions = atoms.positions.round(6)  # as the file will have them
    atoms.cell = atoms.cell.round(6)
    g = triplets.novelty(path, atoms)
    low = float(np.median(g))
    halo = {"g_lo": 0.8 * low, "g_hi": 1.2 * low, "r_lo": 2.0, "r_hi": 5.0}
    counts = oracles.halo(atoms, g, *halo.values())
    step = {"d_lo": float(np.quantile(counts, 0.2)), "d_hi": float(np.quantile(counts, 0.8))}
    keys = {"g_lo": low, "g_hi": 3 * low, "r_lo": 0.0, "r_hi": 4.5}
    potential, atoms = load(tmp_path, atoms, disorder=halo | step, **keys)
    with potential:
        found = potential.compute(atoms.positions, atoms.cell).descriptor
    more = 2 * low * (1 - oracles.transition(counts, *step.values()))
    expected, without = (triplets.peak(atoms, x, *keys.values()) for x in (np.hypot(g, more), g))
    assert (expected - without).max() > 0.1
    np.testing.assert_allclose(found**4, expected**4, rtol=0, atol=1e-10)


def ordered_alloy():
    cube = bulk("Al", a=4.02, cubic=True)
    cube.symbols[0] = "Li"
    return cube * 4


CRYSTALS = {
    "fcc": bulk("Cu", a=3.63, cubic=True) * 4,
    "bcc": bulk("W", a=3.19, cubic=True) * 5,
    "hcp": bulk("Ti", a=2.94, c=4.65) * (6, 6, 4),
    "diamond": bulk("Si", cubic=True) * 3,
    "L12": ordered_alloy(),
}


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_point_defect_is_precise_and_warm_bulk_fast_in_any_crystal(tmp_path, name):
    crystal = CRYSTALS[name]
    write_learnt_novelty(tmp_path / "novelty.json", crystal, 0.05)
    atoms = rattled(crystal * (3, 1, 1), 0.05)
    distances = atoms.get_distances(0, range(len(atoms)), mic=True)[1:]
    if name == "L12":
        atoms.symbols[0] = "Al"
    potential, atoms = load(tmp_path, atoms if name == "L12" else atoms[1:])
    with potential:
        switch = potential.compute(atoms.positions, atoms.cell).switching[-len(distances) :]
    assert switch[distances < 1.2 * distances.min()].max() < 0.05
    assert switch[distances > 12].mean() > 0.99


def test_a_crystal_under_load_switches_gently(tmp_path):
    crystal = CRYSTALS["bcc"]
    write_learnt_novelty(tmp_path / "novelty.json", crystal, 0.05)
    potential, atoms = load(tmp_path, crystal)
    with potential:
        stretches = [np.diag([1, 1, 1 + strain]) for strain in np.arange(0, 0.25, 0.002)]
        switch = [
            potential.compute(atoms.positions @ s, atoms.cell @ s).switching[0] for s in stretches
        ]
    assert (switch[10], switch[-1]) == (1, 0)
    assert np.abs(np.diff(switch)).max() < 0.15  # so it takes over 2% of strain


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        ({}, {"novelty": None}, "switching.novelty is missing"),
        ({}, {"novelty": "absent.json"}, "switching.novelty is 'absent.json'"),
        ({}, {"descriptor": "csp", "lattice": "fcc"}, "switching.novelty is novelty.json"),
        ({}, {"g_hi": None}, 'g_hi is missing. aggregate = "peak"'),
        ({}, {"disorder": DISORDER | {"d_hi": 1.0}}, "disorder.d_lo is 5.0 and d_hi is 1.0"),
        ({}, {"disorder": {"g_lo": 0.5}}, "switching.disorder.g_hi is missing"),
        ({}, {"disorder": DISORDER | {"radius": 1}}, "unknown key 'switching.disorder.radius'"),
        ({}, {"disorder": DISORDER, "aggregate": "mean", "g_lo": None, "g_hi": None}, "needs aggr"),
        ({"version": 3}, {}, "novelty.json has version 3"),
        ({"version": 2, "kinds": ["Ni"]}, {}, "novelty.json .*its kinds are of"),
        ({"version": 2, "kinds": ["Cu", "Cu"]}, {}, "novelty.json .*means has the shape"),
        ({"version": 2, "layers": {"cutoff": 5.0}}, {}, "novelty.json .*missing.*layers"),
        ({"degrees": [0, 0, 1, 2, 2, 3, 6]}, {}, "novelty.json .*its degrees"),
        ({"degrees": [0, 0, 1, 2, 2, 5, 5]}, {}, "novelty.json .*feature 5 mixes"),
        ({"means": [[0.0]]}, {}, "novelty.json .*means has the shape"),
    ],
)
def test_a_wrong_key_or_file_is_named(tmp_path, change, keys, message):
    path = write_novelty(tmp_path / "novelty.json", ["Cu"])
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(apserver.InputError, match=message):
        load(tmp_path, copper(2), **keys)
