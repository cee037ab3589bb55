import gzip
import re
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from support.kernels import ace_results, assert_same_results
from support.oracles import pyace_results
from support.systems import CU_ACE, CU_EAM, EXTRA, copper, rattled, sheared
from support.yace import write_yace

from apserver import InputError
from apserver.models.ace.pyace_import import import_pyace
from apserver.models.ace.reader import read_ace
from apserver.models.registry import read_model

PUBLISHED = [CU_ACE, *sorted(p for p in EXTRA.glob("*") if p.suffix in (".yace", ".yaml"))]
CORE = {"prehc": 300, "lambdahc": 1.5}
VARIANTS = {
    "ChebExpCos": {"dcut": 0.8},
    "ChebPow": {"radbasename": "ChebPow"},
    "ChebLinear": {"radbasename": "ChebLinear"},
    "SBessel": {"radbasename": "SBessel"},
    "FinnisSinclair": {"embedding": {"npoti": "FinnisSinclair"}},
    "density": {**CORE, "embedding": {"rho_core_cutoff": 5, "drho_core_cutoff": 4.5}},
    "density edge": {"rcut_in": 2.2, "dcut_in": 0.2},
    "distance": {**CORE, "inner_cutoff_type": "distance", "rcut_in": 2.2, "dcut_in": 0.6},
    "zbl": {"prehc": 1, "inner_cutoff_type": "zbl", "rcut_in": 2.1, "dcut_in": 0.5, "dcut": 0.6},
    "ACE.jl polynomials": {"julia": True},
}


def alloy(elements, sigma):
    atoms = sheared(rattled(bulk("Cu", a=3.8, cubic=True) * (2, 2, 3), sigma))
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    return atoms


@pytest.mark.parametrize("path", PUBLISHED, ids=lambda path: path.name)
@pytest.mark.parametrize("sigma", [0.08, 0.4], ids=["warm", "squeezed"])
@pytest.mark.slow
def test_every_published_file_matches_pyace(path, sigma):
    atoms = alloy(read_ace(path).elements, sigma)
    assert_same_results(ace_results(path, atoms), pyace_results(path, atoms))


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_basis_embedding_and_inner_cutoff_matches_pyace(variant, tmp_path):
    path = write_yace(tmp_path / "random.yace", **VARIANTS[variant])
    atoms = alloy(["Al", "Ni"], 0.35)
    assert atoms.get_all_distances(mic=True)[np.triu_indices(len(atoms), 1)].min() < 1.6
    assert_same_results(ace_results(path, atoms), pyace_results(path, atoms))


def test_a_subset_of_the_elements_matches_pyace(tmp_path):
    path = write_yace(tmp_path / "three.yace", elements=("Ni", "Cu", "Al"), densities=(2, 2, 2))
    atoms = alloy(["Al", "Ni"], 0.1)
    assert_same_results(ace_results(path, atoms), pyace_results(path, atoms))


def test_species_may_differ_in_their_number_of_densities(tmp_path):
    """PACE is wrong for such a file, but right for each species on its own."""
    atoms = alloy(["Al", "Ni"], 0.1)
    energies = ace_results(write_yace(tmp_path / "mixed.yace", densities=(1, 2)), atoms)[0]
    for symbol, count in (("Al", 1), ("Ni", 2)):
        expected = pyace_results(
            write_yace(tmp_path / f"{count}.yace", densities=(count, count)), atoms
        )[0]
        own = atoms.symbols == symbol
        np.testing.assert_allclose(energies[own], expected[own], rtol=0, atol=1e-8)
    with pytest.raises(InputError, match="differ in ndensity"):
        read_model([tmp_path / "mixed.yace"], "precise", "pyace").evaluator(["Al", "Ni"])


def test_a_lone_atom_has_the_isolated_energy(tmp_path):
    energies, forces, _ = ace_results(
        write_yace(tmp_path / "a.yace"), Atoms("AlNi", [[0, 0, 0], [30, 0, 0]])
    )
    assert energies.tolist() == [-3, -4]
    assert not forces.any()


def test_the_pyace_backend_matches_pyace():
    atoms = sheared(copper(2))
    assert_same_results(ace_results(CU_ACE, atoms, "pyace"), pyace_results(CU_ACE, atoms))


@pytest.fixture
def b_basis(tmp_path):
    basis = import_pyace("the tests").create_multispecies_basis_config(
        {
            "deltaSplineBins": 0.001,
            "elements": ["Al", "Ni"],
            "embeddings": {
                "ALL": {
                    "npot": "FinnisSinclairShiftedScaled",
                    "fs_parameters": [1, 1, 1, 0.5],
                    "ndensity": 2,
                }
            },
            "bonds": {
                "ALL": {"radbase": "SBessel", "radparameters": [5.25], "rcut": 5, "dcut": 0.01}
            },
            "functions": {
                "ALL": {"nradmax_by_orders": [4, 2, 2, 1], "lmax_by_orders": [0, 2, 2, 1]}
            },
        }
    )
    basis.set_func_coeffs(np.random.default_rng(0).normal(0, 0.1, len(basis.get_func_coeffs())))
    basis.save(str(tmp_path / "fit.yaml"))
    return tmp_path / "fit.yaml"


@pytest.mark.parametrize("backend", ["numba", "pyace"])
def test_a_b_basis_file_matches_pyace(b_basis, backend):
    atoms = alloy(["Al", "Ni"], 0.1)
    assert_same_results(ace_results(b_basis, atoms, backend), pyace_results(b_basis, atoms))


def test_a_b_basis_file_may_be_packed_and_a_damaged_one_is_named(b_basis, tmp_path):
    text = b_basis.read_text()
    (tmp_path / "packed").write_bytes(gzip.compress(text.encode("utf-16")))
    assert read_ace(tmp_path / "packed").elements == ("Al", "Ni")
    b_basis.write_text(text.replace("nl: [0]", "nl: []", 1))  # python-ace 0.4.0rc1 crashes on it
    with pytest.raises(InputError, match=r"fit\.yaml: python-ace cannot convert it"):
        read_ace(b_basis)


def test_without_python_ace_the_error_says_how_to_install_it(b_basis, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyace", None)
    for path, backend in ((b_basis, "numba"), (CU_ACE, "pyace")):
        with pytest.raises(InputError, match="pip install 'python-ace"):
            read_model([path], "precise", backend).evaluator(read_ace(CU_ACE).elements)


def test_an_export_with_a_separate_pair_table_is_refused(tmp_path):
    path = write_yace(tmp_path / "nodal.yace", radbasename="ACE.jl", splinenodalvals="{0: [1, 0]}")
    with pytest.raises(InputError, match=r"nodal\.yace.*separate LAMMPS table"):
        read_ace(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ChebExpCos", "TEST_Zero", r"radbasename is 'TEST_Zero', not one of"),
        ("rcut: 5.0", "rcut: far", r"bonds.\[0,0\].rcut is 'far', not a number"),
        ("ns: [6]", "ns: [7]", r"has n = \[7\], outside 1 to 6"),
        ("ms_combs: [0, 0, 1, -1]", "ms_combs: [0, 0, 2, -2]", "an m beyond l"),
        ("embeddings:", "other:", "has no 'embeddings'"),
        ("E0: [", "E0: [[", "is not valid YAML"),
    ],
)
def test_a_broken_file_names_the_field(old, new, message, tmp_path):
    path = write_yace(tmp_path / "bad.yace")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{re.escape(str(path))}.*{message}"):
        read_ace(path)


@pytest.mark.parametrize(
    "text", [CU_ACE.read_text()[:300_000], CU_EAM.read_text(), ""], ids=["cut", "eam", "empty"]
)
def test_what_is_not_a_whole_ace_file_is_refused(text, tmp_path):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(InputError, match="must be a complete ACE potential"):
        read_ace(tmp_path / "bad")
