"""Default set-ups of several phases, each beside the precise model alone."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, make_supercell, nanotube
from support.calibration import both, calibrate, relaxed
from support.systems import EXTRA, WHEEL, precipitate, rattled

from apserver.workflows.calibrate.triplets.outlook import outlook

NICKEL = bulk("Ni", a=3.54, cubic=True)
COMPOUND = NICKEL.copy()
COMPOUND.symbols[0] = "Al"
CARBON, UNEP = EXTRA / "C_Qamar2023.yace", EXTRA / "UNEP_Song2024.nep.txt"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return calibrate(tmp_path_factory.mktemp("ball"), precipitate(), WHEEL / "NiAlH_jea.eam.fs")


def at_rest(folder, atoms):
    """Return the mixed and the precise energy, and λ."""
    with both(folder, atoms) as potentials:
        results = [relaxed(potential, atoms) for potential in potentials]
    return np.array([each.energy for each in results]), results[0].switching


@pytest.mark.slow
def test_a_precipitate_its_matrix_and_their_interface_are_fast_and_right(folder):
    report = json.loads((folder / "calibration.json").read_text())
    assert report["phases"]["Pm-3m Ni3Al"] == pytest.approx(0.23, abs=0.05)
    probes = [report["structure"]["probes"], *report["structure"]["other_probes"]]
    assert [each["site_error"] is None for each in probes] == [True, False, True]
    assert probes[1]["site_error"] < 0.04
    atoms = rattled(precipitate(), 0.04)
    with both(folder, atoms) as potentials:
        ours, right = (p.compute(atoms.positions, atoms.cell) for p in potentials)
    assert np.mean(ours.switching < 1) < 0.02
    assert np.std(ours.forces - right.forces) < 0.05 * np.std(right.forces)


@pytest.mark.parametrize("cube", [NICKEL, COMPOUND], ids=["matrix", "precipitate"])
@pytest.mark.slow
def test_a_vacancy_is_precise_and_right_in_either_phase(folder, cube):
    (whole, of_whole), (hollow, switch) = (at_rest(folder, (cube * 7)[k:]) for k in (0, 1))
    assert (of_whole.min(), np.count_nonzero(switch < 0.1) >= 12) == (1, True)
    ours, right = hollow - whole * len(switch) / len(of_whole)
    assert ours == pytest.approx(right, abs=0.02)


@pytest.mark.slow
def test_an_antiphase_boundary_has_its_energy(folder):
    ordered = make_supercell(COMPOUND, [[2, -2, 0], [1, 1, -2], [5, 5, 5]])
    ordered.translate([0.3] * 3)
    ordered.wrap()
    shifted = ordered.copy()
    shifted.cell[2] += [1.77, -1.77, 0]
    ours, right = at_rest(folder, shifted)[0] - at_rest(folder, ordered)[0]
    assert right > 0.3
    assert ours == pytest.approx(right, rel=0.05)


@pytest.mark.slow
def test_a_phase_that_only_the_frames_have_is_fast_at_its_own_energy(tmp_path):
    cubic = bulk("Cu", a=3.615, cubic=True) * 4
    hexagonal = bulk("Cu", "hcp", a=2.556, c=4.162, orthorhombic=True) * (6, 4, 4)
    ase.io.write(frames := tmp_path / "own.extxyz", rattled(hexagonal, 0.04))
    folder = calibrate(tmp_path, cubic, WHEEL / "Cu_mishin1.eam.alloy", "--frames", frames)
    report = json.loads((folder / "calibration.json").read_text())
    assert report["phases"] == {"fcc Cu": 1.0, "hcp Cu": 0.0}
    (low, of_low), (high, of_high) = at_rest(folder, cubic), at_rest(folder, hexagonal)
    assert of_low.min() == of_high.min() == 1
    ours, right = high / len(hexagonal) - low / len(cubic)
    assert ours == pytest.approx(right, rel=0.03)


@pytest.mark.slow
def test_an_element_whose_only_phase_melts_stays_precise(tmp_path):
    lower, upper = bulk("Ni", a=3.58, cubic=True) * (8, 8, 9), bulk("Al", a=4.09, cubic=True) * 7
    upper.positions[:, 2] += lower.cell[2, 2]
    atoms = lower + upper
    atoms.cell[2, 2] += upper.cell[2, 2]
    folder = calibrate(tmp_path, atoms, WHEEL / "NiAlH_jea.eam.fs", "--no-eam", kelvin=1100)
    report = json.loads((folder / "calibration.json").read_text())
    assert (report["elements"], report["solutes"]) == (["Ni"], ["Al"])


def with_hydrogen(size, holes):
    """Nickel with H in these of its octahedral holes."""
    metal = NICKEL * size
    places = metal.positions[holes] + [1.77, 0, 0]
    return metal + Atoms(f"H{len(places)}", places)


@pytest.mark.slow
def test_a_common_interstitial_is_fast_until_it_jumps_or_meets_a_vacancy(tmp_path):
    common = with_hydrogen(7, np.random.default_rng(0).choice(1372, 27, replace=False))
    folder = calibrate(tmp_path, common, WHEEL / "NiAlH_jea.eam.fs")
    metal, one = NICKEL * 6, with_hydrogen(6, [0])
    half_way = one.copy()
    half_way.positions[-1] += [0.885, 0.885, 0]
    systems = metal, metal[1:], one, one[1:], half_way
    energies, switches = zip(*(at_rest(folder, atoms) for atoms in systems), strict=True)
    assert [each[-1] for each in switches[2:]] == [1, 0, 0]
    (ours, right), switch = at_rest(folder, common)
    assert ours == pytest.approx(right, abs=0.02)
    # Chance has put three in a row. Only single solutes and pairs are learnt.
    is_apart = (common[-27:].get_all_distances(mic=True) < 3).sum(axis=1) == 1
    assert is_apart.sum() == 24 and switch[-27:][is_apart].min() == 1
    assert np.mean(switch < 1) < 0.1
    del common[-27 + np.flatnonzero(~is_apart)[-1]]  # an end of the row, which leaves a pair
    assert at_rest(folder, common)[1].min() == 1
    binding = energies[1] + energies[2] - energies[0] - energies[3]
    for ours, right in binding, energies[4] - energies[2]:
        assert right > 0.1
        assert ours == pytest.approx(right, abs=0.02)


@pytest.mark.slow
def test_a_compounds_common_vacancies_are_fast_and_others_precise(tmp_path):
    whole = bulk("NiAl", "cesiumchloride", a=2.86) * 10
    gone = 2 * np.random.default_rng(0).choice(1000, 40, replace=False)
    doped = whole[np.setdiff1d(np.arange(2000), gone)]
    folder = calibrate(tmp_path, doped, WHEEL / "NiAlH_jea.eam.fs", "--no-eam")
    warnings = json.loads((folder / "calibration.json").read_text())["structure"]["warnings"]
    assert not [each for each in warnings if "stay" in each]
    half_way = whole[1:]
    half_way.positions[1, 2] -= 1.43
    systems = whole, doped, whole[1:], whole[np.arange(2000) != 1], half_way
    energies, switches = zip(*(at_rest(folder, atoms) for atoms in systems), strict=True)
    assert np.mean(switches[1] < 1) < 0.05
    assert [each.min() for each in switches[2:]] == [1, 0, 0]
    errors = [
        np.subtract(*(e - energies[0] * len(a) / 2000))
        for e, a in zip(energies, systems, strict=True)
    ]
    assert abs(errors[1]) < 40 * 0.005
    assert np.abs(errors[2:]).max() < 0.02


@pytest.mark.skipif(not UNEP.exists(), reason="it needs the published NEP of many metals")
@pytest.mark.long
def test_a_concentrated_alloy_is_fast_and_a_vacancy_is_right_on_any_site(tmp_path):
    atoms, random = bulk("W", a=3.154, cubic=True) * 9, np.random.default_rng(0)
    atoms.symbols = random.choice(["Mo", "Ta", "V", "W"], len(atoms))
    folder = calibrate(tmp_path, atoms, UNEP, "--no-eam")
    whole, switch = at_rest(folder, atoms)
    assert np.mean(switch < 1) < 0.05
    sites = random.choice(len(atoms), 5)
    hollow = [at_rest(folder, atoms[np.arange(len(atoms)) != site])[0] for site in sites]
    assert np.abs(np.diff(hollow - whole)).max() < 0.04


@pytest.mark.skipif(not CARBON.exists(), reason="it needs a published ACE of carbon")
@pytest.mark.slow
def test_a_sheet_is_fast_and_bends_as_it_should(tmp_path):
    flat = graphene(a=2.466, size=(14, 14, 1), vacuum=10)
    folder = calibrate(tmp_path, flat, CARBON)
    tube = nanotube(20, 20, length=4, bond=1.424, vacuum=10)
    (low, of_flat), (high, of_tube) = at_rest(folder, flat), at_rest(folder, tube)
    assert of_flat.min() == of_tube.min() == 1
    ours, right = high / len(tube) - low / len(flat)
    assert ours == pytest.approx(right, rel=0.05)
    hollow, switch = at_rest(folder, flat[1:])
    assert np.count_nonzero(switch < 0.1) >= 9
    ours, right = hollow - low * len(switch) / len(flat)
    assert ours == pytest.approx(right, abs=0.03)


@pytest.mark.parametrize(
    ("greatest", "share", "gain", "advice"),
    [(10, 0.1, "5.0", None), (10, 0.9, "1.0", "more bulk"), (1.1, 0.0, "1.1", "any structure")],
)
def test_the_precise_model_alone_is_advised_only_where_the_mix_gains_little(
    greatest, share, gain, advice
):
    first, *rest = outlook("ACE", greatest, share)
    assert first.endswith(f"leaves {gain}")
    assert [advice in line and "--only precise" in line for line in rest] == [True] * bool(advice)
