import ase.io
import numpy as np
import pytest
from support.systems import sheared, slab

from apserver import InputError
from apserver.formats.structure import read_structure


@pytest.mark.parametrize("name", ["a.extxyz", "a@b.traj", "POSCAR"])
def test_a_structure_reads_as_ase_reads_it(tmp_path, name):
    atoms = sheared(slab((2, 2, 2)))
    atoms.symbols[:5], atoms.pbc = "Al", (True, True, name == "POSCAR")
    atoms.set_momenta(atoms.positions)
    ase.io.write(tmp_path / name, atoms)
    expected = ase.io.read(tmp_path / name, do_not_split_by_at_sign=True)
    structure = read_structure(tmp_path / name)
    assert structure.elements == ("Al", "Cu")
    assert (structure.numbers == expected.numbers).all()
    assert (structure.periodic == expected.pbc).all()
    np.testing.assert_array_equal(structure.positions, expected.positions)
    np.testing.assert_array_equal(structure.cell, expected.cell[:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n\nCu 0 0 0\n", "neither a cell nor its periodicity"),
        (
            '2\nLattice="3 0 0 0 3 0 0 0 3" Properties=species:S:1:pos:R:3 pbc="T T T"\nCu 0 0 0\n',
            "cannot read frame 0",
        ),
        ("", "cannot read frame 0"),
    ],
)
def test_a_broken_structure_is_named(tmp_path, text, message):
    (tmp_path / "bad.xyz").write_text(text)
    with pytest.raises(InputError, match=f"bad.xyz.*{message}"):
        read_structure(tmp_path / "bad.xyz")
