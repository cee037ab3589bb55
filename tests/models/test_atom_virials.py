"""Per-atom virials of single models, against LAMMPS and against forces on single bonds."""

import numpy as np
import pytest
from support import oracles
from support.kernels import model_atom_virials, model_results
from support.systems import CU_EAM, WHEEL, copper, sheared
from support.triplets import write_triplets
from support.yace import write_yace

from apserver.models.registry import read_model

ZBL = {"prehc": 1, "inner_cutoff_type": "zbl", "rcut_in": 2.1, "dcut_in": 0.5, "dcut": 0.6}


def random_alloy(size, elements=("Ni", "Al")):
    atoms = sheared(copper(size, 0.1))
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    return atoms


@pytest.mark.parametrize(
    ("style", "path", "elements"),
    [("eam/alloy", CU_EAM, ["Cu"]), ("eam/fs", WHEEL / "NiAlH_jea.eam.fs", ["Ni", "Al"])],
)
def test_eam_agrees_with_stress_atom_of_lammps(tmp_path, style, path, elements):
    atoms = random_alloy((1, 3, 4), elements)[1:]
    found = model_atom_virials(read_model([path], "fast"), atoms)
    expected = oracles.lammps_atom_virials(tmp_path, atoms, style, path)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("kind", ["triplets", "ACE", "ACE with ZBL"])
def test_each_atom_gets_half_of_r_times_f_from_each_of_its_bonds(tmp_path, kind):
    """In a cluster, the force of one E_i on another atom is the force on their bond."""
    if kind == "triplets":
        path = write_triplets(tmp_path / "triplets.json")
    else:
        path = write_yace(tmp_path / "random.yace", **(ZBL if "ZBL" in kind else {}))
    model, atoms = read_model([path], "precise"), random_alloy((1, 2, 2))
    atoms.pbc = False
    atoms.positions[1] += 0.3 * (atoms.positions[0] - atoms.positions[1])
    assert 1.7 < atoms.get_distance(0, 1) < 2.0  # where ZBL fades in
    expected = np.zeros((len(atoms), 6))
    for centre, weights in enumerate(np.eye(len(atoms))):
        bonds = atoms.positions - atoms.positions[centre]
        forces = model_results(model, atoms, weights).forces
        halves = 0.5 * np.einsum("ja,jb->jab", bonds, forces)[:, *oracles.VOIGT]
        expected += halves
        expected[centre] += halves.sum(axis=0)
    np.testing.assert_allclose(model_atom_virials(model, atoms), expected, rtol=0, atol=1e-9)
