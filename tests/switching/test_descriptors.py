"""Moments, strain, species, several at once and the halo: against numpy, and on real defects."""

from contextlib import closing

import numpy as np
import pytest
from ase import Atoms
from ase.build import bcc110, bulk, fcc111, make_supercell
from ase.geometry import find_mic
from hypothesis import given, settings
from hypothesis import strategies as st
from support import oracles
from support.systems import CU_ACE, CU_EAM, WHEEL, copper, rattled, rotation, slab, write_config
from support.yace import write_yace

import apserver
from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.placement import in_atom_order
from apserver.method.mixture import Mixture
from apserver.method.step import switch_at
from apserver.models.registry import read_model
from apserver.parallel.engine import Engine
from apserver.runtime.team import Team
from apserver.switching.settings import Part, Switching

CONSTANTS = {"fcc": 3.63, "bcc": 2.89}
HALO = {"aggregate": "halo", "g_lo": 0.4, "g_hi": 1.2, "d_lo": 0.5, "d_hi": 4.0, "r_hi": 7.0}


@pytest.fixture(scope="module")
def switch():
    """Return a function that gives d and λ. No model runs, so copper serves for bcc too."""

    def run(atoms, lattice="fcc", reference=None, **keys):
        start = atoms if reference is None else reference
        structure = Structure.of(start.numbers, start.positions, start.cell[:], start.pbc)
        keys = {"d_lo": 0.1, "d_hi": 1.0, "r_hi": 5.0, "r_lo": 3.0, **keys}
        own = Switching(lattice=lattice, lattice_constant=CONSTANTS[lattice], **keys)
        simulation = Mixture.free(engine, structure, own)
        found = switch_at(simulation, np.ascontiguousarray(atoms.positions), atoms.cell[:], True)
        return [
            in_atom_order(found.placed, v) for v in (found.aggregate.descriptor, found.weights.fast)
        ]

    with closing(Team()) as team:
        engine = Engine(read_model([CU_EAM], "fast"), read_model([CU_ACE], "precise"), team)
        yield run


def crystal(lattice, size):
    return bulk("Cu", lattice, a=CONSTANTS[lattice], cubic=True) * size


@settings(max_examples=15)
@given(
    lattice=st.sampled_from(["fcc", "bcc"]),
    size=st.tuples(*[st.integers(1, 4)] * 3),
    pbc=st.tuples(*[st.booleans()] * 3),
    seed=st.integers(0, 100),
)
def test_any_cell_gives_the_descriptors_of_plain_numpy(switch, lattice, size, pbc, seed):
    atoms = rattled(crystal(lattice, size), 0.15, seed)
    atoms.pbc = pbc
    atoms.set_cell(atoms.cell[:] @ (np.eye(3) + 0.04 * rotation(seed)), scale_atoms=True)
    g, strain = oracles.shell_sums(atoms, lattice, CONSTANTS[lattice])
    x = np.column_stack([0.5 * (g - 0.2), 30 * (strain - 0.01 * np.eye(3)).reshape(-1, 9)])
    both = [Part("moments", 0.5, 0.2), Part("strain", 30.0, 0.01)]
    means = [oracles.local_average(atoms, column, 3.0, 5.0) for column in x.T]
    for keys, expected in (
        ({"descriptor": "moments"}, oracles.local_average(atoms, g, 3.0, 5.0)),
        ({"descriptor": both}, np.linalg.norm(means, axis=0)),
        (
            {"descriptor": both, "aggregate": "halo", "g_lo": 2.0, "g_hi": 9.0},
            oracles.halo(atoms, np.linalg.norm(x, axis=1), 2.0, 9.0, 3.0, 5.0),
        ),
    ):
        np.testing.assert_allclose(switch(atoms, lattice, **keys)[0], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("lattice", CONSTANTS)
def test_strain_is_that_of_a_homogeneous_deformation_in_any_orientation(switch, lattice):
    atoms, stretch = crystal(lattice, 3), np.array([[1.03, 0.01, 0], [0.01, 0.99, 0], [0, 0, 1.01]])
    atoms.set_cell(atoms.cell[:] @ stretch @ rotation(), scale_atoms=True)
    expected = np.linalg.norm((stretch @ stretch - np.eye(3)) / 2 - 0.004 * np.eye(3))
    d, _ = switch(atoms, lattice, descriptor=[Part("strain", reference=0.004)])
    np.testing.assert_allclose(d, expected, rtol=1e-12)


def vacancy(lattice):
    atoms = crystal(lattice, 8)
    centre = atoms.positions[0].copy()
    del atoms[0]
    return atoms, centre


def interstitial(lattice):
    atoms, shift = crystal(lattice, 8), np.array([1.1, 0, 0])
    centre = atoms.positions[0].copy()
    atoms.positions[0] += shift
    return atoms + Atoms("Cu", [centre - shift]), centre


def surface(lattice):
    atoms = crystal(lattice, (3, 3, 10))
    atoms.pbc = True, True, False
    return atoms, atoms.positions[0]


def screw(lattice):
    """The elastic field of a screw dislocation along z, in a thick wire."""
    a = CONSTANTS[lattice]
    axes = {
        "fcc": [[1, 1, 1], [1, 1, -2], [-0.5, 0.5, 0]],
        "bcc": [[1, -1, 0], [1, 1, -2], [0.5] * 3],
    }
    atoms = make_supercell(
        bulk("Cu", lattice, a=a),
        np.rint(a * np.array(axes[lattice]) @ np.linalg.inv(bulk("Cu", lattice, a=a).cell[:])),
    )
    atoms.set_cell(atoms.cell.lengths(), scale_atoms=True)
    atoms *= (*np.ceil(55 / atoms.cell.lengths()[:2]).astype(int), 2)
    atoms.pbc = False, False, True
    middle = atoms.positions[
        np.argmin(np.linalg.norm(atoms.positions - atoms.positions.mean(axis=0), axis=1))
    ]
    centre = middle + np.array([1.05, 0.0, 0] if lattice == "fcc" else [0.0, 1.36, 0]) + [0, 0.1, 0]
    x, y, _ = (atoms.positions - centre).T
    atoms.positions[:, 2] += atoms.cell[2, 2] / 2 * np.arctan2(y, x) / (2 * np.pi)
    return atoms, centre


def fault(lattice):
    """Slip of half the crystal by a partial: 1/6 [112] on (111), or 1/4 [111] on (110)."""
    a = CONSTANTS[lattice]
    if lattice == "fcc":
        atoms, slip = fcc111("Cu", (3, 4, 24), a=a, orthogonal=True), np.array([0, a / 6**0.5, 0])
    else:
        atoms, slip = (
            bcc110("Cu", (3, 4, 24), a=a, orthogonal=True),
            np.array([1, 2**0.5, 0]) * a / 4,
        )
    centre = atoms.positions[atoms.get_tags() == 12][0].copy()
    atoms.positions[atoms.get_tags() < 12] += slip
    return atoms, centre


@pytest.mark.parametrize("defect", [vacancy, interstitial, surface, screw, fault])
@pytest.mark.parametrize("lattice", CONSTANTS)
def test_moments_find_each_kind_of_defect_and_leave_the_warm_bulk_fast(switch, lattice, defect):
    atoms, centre = defect(lattice)
    keys = {**HALO, "g_lo": 0.1, "g_hi": 0.3}  # as calibrate chooses for this much noise
    _, switching = switch(rattled(atoms, 0.03), lattice, descriptor="moments", **keys)
    distances = find_mic(atoms.positions - centre, atoms.cell, atoms.pbc)[1]
    assert not switching[distances < 3.0].any()
    assert (switching[(distances > 12.0) & (distances < 14.0)] == 1).any()


def test_slip_and_exchange_leave_no_trace_in_moments_but_do_in_fixed_pairs(switch):
    reference = copper(5, 0.03)
    slipped, exchanged = reference.copy(), reference.copy()
    slipped.positions[slipped.positions[:, 2] > 8.0] += [1.815, 1.815, 0]
    exchanged.positions[[0, 1]] = exchanged.positions[[1, 0]]
    for atoms in (slipped, exchanged):
        assert (switch(atoms, "fcc", reference, descriptor="moments", **HALO)[1] == 1).all()
        assert switch(atoms, "fcc", reference, descriptor="csp", d_lo=0.7, d_hi=2.0)[1].min() == 0


def test_moments_do_not_depend_on_the_order_of_atoms(switch):
    atoms = slab()
    order = np.random.default_rng(0).permutation(len(atoms))
    d = switch(atoms, descriptor="moments")[0]
    np.testing.assert_allclose(
        switch(atoms[order], "fcc", atoms, descriptor="moments")[0], d[order], atol=1e-12
    )


@pytest.mark.parametrize("radius", [6.0, 16.0])
def test_a_halo_keeps_a_vacancy_precise_at_a_radius_where_the_mean_loses_it(switch, radius):
    atoms, centre = vacancy("fcc")
    atoms, radii = rattled(atoms, 0.04), {"r_lo": radius - 1, "r_hi": radius}
    beside = find_mic(atoms.positions - centre, atoms.cell)[1] < 3
    assert not switch(atoms, **{**HALO, "g_lo": 2.0, "g_hi": 5.0, **radii})[1][beside].any()
    assert (switch(atoms, d_lo=0.5, d_hi=0.9, **radii)[1] == 1).all() == (radius == 16)


def solute_config(folder, **keys):
    atoms = copper(5)
    atoms.symbols = ["Ni"] + ["Al"] * (len(atoms) - 1)
    folder.mkdir()
    keys = {
        "descriptor": "species",
        "species": "Ni",
        "aggregate": "halo",
        "d_lo": 0.0,
        "d_hi": 1.0,
        **keys,
    }
    return atoms, write_config(folder, atoms, precise=write_yace(folder / "p.yace"), **keys)


def test_a_solute_that_the_fast_model_lacks_changes_nothing_while_it_is_covered(tmp_path):
    """The second file has the first's aluminium, and a nickel that no weighted atom may see."""
    whole = (WHEEL / "Al_zhou.eam.alloy").read_text().split("\n")
    header, tables = whole[:5], " ".join(whole[6:]).split()
    points, distances = (int(header[4].split()[k]) for k in (0, 2))
    own, pair = tables[: points + distances], tables[points + distances :][:distances]
    rows = [whole[5], *own, "28 58.69 3.5 fcc", *own[::-1], *pair, *pair[::-1], *pair]
    (tmp_path / "both").write_text("\n".join([*header[:3], "2 Al Ni", header[4], *rows]))
    results, radii = [], {"r_lo": 10.2, "r_hi": 12.0, "offset": 0.0}
    for name, fast in (("lacking", WHEEL / "Al_zhou.eam.alloy"), ("whole", tmp_path / "both")):
        atoms, config = solute_config(tmp_path / name, fast=fast, **radii)
        with apserver.load(config) as potential:
            results.append(potential.compute(atoms.positions, atoms.cell[:]))
    assert {0.0, 1.0} < set(results[0].switching)
    np.testing.assert_allclose(results[0].forces, results[1].forces, rtol=0, atol=1e-9)


def test_a_solute_that_a_fast_atom_would_need_is_refused(tmp_path):
    _, config = solute_config(tmp_path / "a", fast=WHEEL / "Al_zhou.eam.alloy", r_lo=4.0, r_hi=6.0)
    with pytest.raises(
        InputError, match=r"no parameters for Ni.*atom \d+ has λ = 1.*r_lo = 10.2 and r_hi = 12.2"
    ):
        apserver.load(config)
    _, config = solute_config(
        tmp_path / "b", fast=WHEEL / "Al_zhou.eam.alloy", r_lo=10.2, r_hi=12.2
    )
    apserver.load(config).close()


WRONG = """
import numpy as np
class Own:
    def __init__(self, reference): {start}
    def g(self, positions, cell): return {g}
    def vjp(self, positions, cell, weights): return np.zeros_like(positions), np.zeros((3, 3))
"""


@pytest.mark.parametrize(
    ("start", "g", "message"),
    [
        ("pass", "positions[:, 2]", "changes when all atoms move together"),
        ("pass", "(positions - positions[0])[:, 2] ** 2", "slope by the positions of 0, where"),
        ("pass", "np.full(len(positions), cell[0, 0])", "slope by the cell of 0, where"),
        ("pass", "np.zeros(3)", r"g has shape \(3,\)"),
        ("pass", "np.full(len(positions), np.nan)", "g is not finite"),
        ("1 / 0", "0", "ZeroDivisionError at line 4"),
    ],
)
def test_a_wrong_descriptor_of_the_users_is_refused_on_loading(tmp_path, start, g, message):
    (tmp_path / "own.py").write_text(WRONG.format(start=start, g=g))
    with pytest.raises(InputError, match=f"Own in .*own.py: .*{message}"):
        apserver.load(write_config(tmp_path, copper(2), descriptor="own.py:Own"), cores=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"descriptor": "moment"}, "Did you mean 'moments'"),
        ({"descriptor": []}, r"descriptor is \[]"),
        ({"descriptor": "species"}, "switching.species is missing"),
        ({"descriptor": "species", "species": "he"}, "species has 'he'"),
        ({"species": "Cu"}, 'no descriptor is "species"'),
        ({"descriptor": "moments", "lattice": 8}, 'need "fcc" or "bcc"'),
        ({"descriptor": "moments", "lattice": "bcc"}, "no atom sits in perfect bcc"),
        ({"descriptor": "strain", "lattice": None}, "switching.lattice is missing"),
        ({"descriptor": "strain", "lattice_constant": 0.36}, "lattice_constant is 0.36"),
        ({"descriptor": "strain", "d_lo": -1}, "d is a norm"),
        ({"descriptor": [{"name": "csp", "scale": 0}]}, r"descriptor\[0].scale is 0"),
        ({"descriptor": [{"name": "csp", "scal": 1}]}, "Did you mean 'scale'"),
        ({"descriptor": ["csp"], "reference": 1}, "reference is for a single"),
        ({"descriptor": "absent.py:Own"}, "absent.py"),
        ({"aggregate": "sum"}, "aggregate is 'sum'"),
        ({"aggregate": "halo"}, "g_lo is missing"),
        ({"aggregate": "halo", "g_lo": 2, "g_hi": 1}, "g_lo is 2.0 and g_hi is 1.0"),
        ({"g_lo": 2}, 'need aggregate = "halo"'),
        ({"nonconservative": "yes"}, "nonconservative is 'yes'"),
    ],
)
def test_bad_settings_are_named(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        apserver.load(write_config(tmp_path, copper(3), **keys), cores=1)
