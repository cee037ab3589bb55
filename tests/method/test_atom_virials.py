"""Where the per-atom virials of the seam term and of ∇λ lie. `test_adaptive` checks their sums."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from ase.cluster import Octahedron
from ase.neighborlist import neighbor_list
from support import oracles
from support.made_up import write_seam
from support.systems import copper, fixed, rattled, slab, stored, write_config
from support.triplets import write_learnt_novelty, write_triplets

from apserver.method.step import evaluate
from apserver.setup.loading import load_system

COORDINATION = f"{Path(__file__).parents[2]}/examples/descriptor/coordination.py:Coordination"
HALO = {"aggregate": "halo", "d_lo": 0.1, "d_hi": 12.0, "r_lo": 2.0}
PEAK = {"aggregate": "peak", "g_lo": 1.0, "g_hi": 6.0, "d_lo": 0.04, "d_hi": 1.5, "r_lo": 0.0}
SETTINGS = {
    "csp, mean and seam": {"seam": "seam.json", "d_hi": 9.0},
    "moments and halo": {**HALO, "descriptor": "moments", "g_lo": 0.5, "g_hi": 60.0},
    "strain": {"descriptor": "strain", "d_lo": 0.02, "d_hi": 0.3},
    "novelty, peak and disorder": {
        **PEAK,
        "descriptor": "novelty",
        "novelty": "novelty.json",
        "fast": "fast.json",
        "disorder": {"g_lo": 0.3, "g_hi": 3.0, "d_lo": 1.0, "d_hi": 25.0, "r_lo": 2.0, "r_hi": 5.0},
    },
}


def result_of(config, atoms):
    with closing(load_system(config, 2)) as system:
        step = evaluate(system.mixture, atoms.positions, atoms.cell[:], True, atom_virials=True)
        return step.result, step.diagnostics.switching_virial


@pytest.mark.parametrize("name", SETTINGS)
def test_either_end_of_a_bond_gets_half_of_its_virial(tmp_path, name):
    write_seam(tmp_path / "seam.json", ["Cu"])
    write_triplets(tmp_path / "fast.json", ["Al", "Cu", "Ni"])
    if "novelty" in name:
        write_learnt_novelty(tmp_path / "novelty.json", copper(3, 0))
    atoms = rattled(Octahedron("Cu", 9, 3, latticeconstant=3.63))
    atoms = atoms[atoms.positions @ [1, 2, 3] > np.quantile(atoms.positions @ [1, 2, 3], 0.2)]
    config = write_config(tmp_path, atoms, lattice_constant=3.63, **SETTINGS[name])
    result, of_switch = result_of(config, atoms)
    assert np.abs(of_switch).max() > 0.1
    moments = oracles.virial_moments(atoms.positions, result.forces, result.atom_virials)
    np.testing.assert_allclose(*moments, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_users_descriptor_gives_each_atom_the_virial_of_its_own_g(tmp_path):
    """No two atoms are within r_hi, so d = |g - 12| and all of ∇λ goes through g."""
    keys = {"descriptor": COORDINATION, "reference": 12, "r_lo": 0.5, "r_hi": 1.0}
    keys |= {"d_lo": 0.0, "d_hi": 6.0, "offset": 0.3}
    atoms = stored(write_config(tmp_path, slab((2, 2, 2), 0.15)))
    full, frozen, fast, precise = (
        result_of(write_config(tmp_path, atoms, **keys, **more), atoms)[0]
        for more in (
            {},
            {"nonconservative": "no-gradient"},
            *({"tail": fixed('species = "Cu"', value)} for value in (1, 0)),
        )
    )
    i, bonds, r = neighbor_list("iDd", atoms, 3.4)
    phase, u = np.clip((r - 2.8) / 0.6, 0, 1), full.descriptor / 6
    g = np.bincount(i, 1 - phase + np.sin(2 * np.pi * phase) / (2 * np.pi))
    by_g = (fast.atom_energies - precise.atom_energies) * -5 * (u * (1 - u)) ** 2 * np.sign(g - 12)
    push = -by_g[i] * (np.cos(2 * np.pi * phase) - 1) / (0.6 * r)
    expected = np.zeros((len(atoms), 6))
    np.add.at(expected, i, np.einsum("k,ka,kb->kab", push, bonds, bonds)[:, *oracles.VOIGT])
    assert np.abs(expected).max() > 0.01
    np.testing.assert_allclose(full.atom_virials - frozen.atom_virials, expected, rtol=0, atol=1e-6)
