import numpy as np
import pytest
from ase.build import bulk
from support.kernels import assert_same_results, eam_results
from support.oracles import lammps_results
from support.systems import CU_ACE, CU_EAM, EXTRA, WHEEL, copper, rattled, sheared

from apserver import InputError
from apserver.models.eam.reader import read_eam

STYLES = {".eam": "eam", ".alloy": "eam/alloy", ".fs": "eam/fs"}
FILES = sorted(p for folder in (WHEEL, EXTRA) for p in folder.glob("*.eam*") if p.suffix in STYLES)


def random_alloy(elements, a):
    atoms = sheared(rattled(bulk("Cu", a=a, cubic=True) * (3, 2, 4), 0.1))
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    return atoms


def test_the_wheel_has_all_three_layouts():
    assert {path.suffix for path in FILES} == set(STYLES)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_every_published_file_matches_lammps(path, tmp_path):
    elements = read_eam(path).elements
    if path.suffix == ".eam":  # the layout has no symbol, but these files are named after it
        assert elements == (path.name.partition("_")[0],)
    atoms = random_alloy(elements, 3.9)
    assert_same_results(
        eam_results(path, atoms), lammps_results(tmp_path, atoms, STYLES[path.suffix], path)
    )


@pytest.mark.parametrize(("name", "a"), [("Cu_mishin1.eam.alloy", 2.9), ("Cu_u3.eam", 2.4)])
def test_densities_beyond_the_table_match_lammps(name, a, tmp_path):
    path, atoms = WHEEL / name, random_alloy(["Cu"], a)
    assert_same_results(
        eam_results(path, atoms), lammps_results(tmp_path, atoms, STYLES[path.suffix], path)
    )


def test_a_subset_of_the_elements_matches_lammps(tmp_path):
    path, atoms = WHEEL / "NiAlH_jea.eam.fs", random_alloy(["H", "Ni"], 3.5)
    assert_same_results(eam_results(path, atoms), lammps_results(tmp_path, atoms, "eam/fs", path))


def test_real_units_match_lammps(tmp_path):
    path, atoms = tmp_path / "real.eam.alloy", sheared(copper(3))
    path.write_text("UNITS: real\n" + CU_EAM.read_text().partition("\n")[2])
    assert_same_results(
        eam_results(path, atoms), lammps_results(tmp_path, atoms, "eam/alloy", path)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CU_EAM.read_text()[:200_000], r"line \d+: the file ends within"),
        (CU_EAM.read_text().replace("10001", "ten", 1), r"line 5: found 'ten'"),
        (CU_ACE.read_text(), "It must be a complete EAM file"),
        ("", "the file ends within the header"),
    ],
    ids=["cut off", "word", "ace", "empty"],
)
def test_a_broken_file_is_named(text, message, tmp_path):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(InputError, match=f"bad.*{message}"):
        read_eam(tmp_path / "bad")


def test_a_cut_fs_file_is_not_taken_for_a_whole_setfl_file(tmp_path):
    table = "0 0 0 0 0\n"
    header = "\n\n\n2 Ni Al\n5 1.0 5 1.0 4.0\n"
    blocks = f"28 58.7\n{table * 3}13 27.0\n{table * 3}"
    (tmp_path / "whole").write_text(header + blocks + table * 3)
    (tmp_path / "cut").write_text((header + blocks + table * 2).replace("27.0", "27.0 0 0 0"))
    assert read_eam(tmp_path / "whole").elements == ("Ni", "Al")
    with pytest.raises(InputError, match="the file ends within the pair term"):
        read_eam(tmp_path / "cut")
