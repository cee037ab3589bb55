"""Numbered types, in the layouts that OVITO 3.17 exports."""

import ase.io
import pytest
from ase import Atoms

from apserver import InputError
from apserver.formats.structure import read_frames, read_structure

TYPES = ["Al", "W", *["Ni"] * 7, "He", "Ni", "Cu"]
KINDS, ELEMENTS = (2, 10, 12), [74, 2, 29]
BOX = "4.0 0.0 0.0{}\n0.0 4.0 0.0{}\n0.0 0.0 4.0{}\n"
DUMP = (
    "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS abc origin pp pp pp\n"
    + BOX.format(*[" 0.0"] * 3)
)
LAYOUTS = {
    "POSCAR": "POSCAR file written by OVITO\n1\n"
    + BOX.format("", "", "")
    + "{0} {1} {2} \n1 1 1 \nCartesian\n0 0 0\n2 2 0\n2 0 2\n",
    "a.xyz": '3\nLattice="4 0 0 0 4 0 0 0 4" Origin="0 0 0" Properties=id:I:1:species:S:1:pos:R:3\n'
    "1 {0} 0 0 0\n2 {1} 2 2 0\n3 {2} 2 0 2\n",
    "a.dump": DUMP + "ITEM: ATOMS id type x y z\n1 {0} 0 0 0\n2 {1} 2 2 0\n3 {2} 2 0 2\n",
    "b.dump": DUMP + "ITEM: ATOMS id element x y z\n1 {0} 0 0 0\n2 {1} 2 2 0\n3 {2} 2 0 2\n",
    "geometry.in": "lattice_vector 4 0 0\nlattice_vector 0 4 0\nlattice_vector 0 0 4\n"
    "atom 0 0 0 {0}\natom 2 2 0 {1}\natom 2 0 2 {2}\n",
}
LAYOUTS["aims"] = "# FHI-aims file written by OVITO Pro 3.17.2\n" + LAYOUTS["geometry.in"]
NAMES = [
    (file, form)
    for file in LAYOUTS
    for form in ("Type_{}", "{}")
    if (file, form) != ("POSCAR", "{}")
]


def written(folder, file, names):
    (folder / file).write_text(LAYOUTS[file].format(*names))
    return folder / file


@pytest.mark.parametrize(("file", "form"), NAMES)
def test_a_numbered_type_goes_by_its_number_and_not_by_its_place(file, form, tmp_path):
    path = written(tmp_path, file, map(form.format, KINDS))
    structure = read_structure(path, TYPES)
    assert structure.numbers.tolist() == ELEMENTS
    assert structure.positions.tolist() == [[0, 0, 0], [2, 2, 0], [2, 0, 2]]
    assert next(read_frames(path, TYPES)).numbers.tolist() == ELEMENTS
    with pytest.raises(InputError, match=rf"{file}, line \d+.*type 2 is not known.*types = \["):
        read_structure(path)
    with pytest.raises(InputError, match="it has type 12, but the configuration's types is"):
        read_structure(path, TYPES[:11])


@pytest.mark.parametrize("file", LAYOUTS)
def test_symbols_may_stand_beside_numbered_types(file, tmp_path):
    path = written(tmp_path, file, ["W", "Type_10", "Cu"])
    assert read_structure(path, TYPES).numbers.tolist() == ELEMENTS


@pytest.mark.parametrize("file", ["POSCAR", "a.xyz"])
@pytest.mark.parametrize("name", ["Type_0", "Type_", "Type_1a", "Type_1000000002", "Type_-1"])
def test_no_other_name_passes_for_a_type(file, name, tmp_path):
    with pytest.raises(InputError, match="is not a chemical symbol"):
        read_structure(written(tmp_path, file, [name, "W", "W"]), TYPES)


@pytest.mark.parametrize(("label", "is_renumbered"), [("Type_1", False), ("Type_2", True)])
def test_a_data_file_whose_types_were_renumbered_warns(label, is_renumbered, tmp_path, caplog):
    (tmp_path / "a.data").write_text(
        "# LAMMPS data file written by OVITO\n\n1 atoms\n1 atom types\n\n"
        + BOX.format(" avec", " bvec", " cvec")
        + f"0 0 0 abc origin\n\nAtom Type Labels\n\n1 {label}\n\nAtoms  # atomic\n\n1 1 0 0 0\n"
    )
    assert read_structure(tmp_path / "a.data", TYPES).elements == ("Al",)
    assert ("type 1 is labelled Type_2" in caplog.text) == is_renumbered


@pytest.mark.parametrize("program", ["OVITO", "LAMMPS", "ASE"])
def test_types_in_netcdf_are_not_taken_for_atomic_numbers(program, tmp_path, monkeypatch):
    """ASE's reader needs netCDF4, so a stand-in gives what it makes of the types."""
    atoms = Atoms(KINDS, cell=[4] * 3, velocities=[[1, 0, 0]] * 3)
    monkeypatch.setattr(ase.io, "iread", lambda *_, **__: iter([atoms.copy()]))
    attribute = b"\0\0\0\x07program\0\0\0\0\x02\0\0\0%c%b" % (len(program), program.encode())
    (path := tmp_path / "a.nc").write_bytes(header := b"CDF\x02" + bytes(20) + attribute)
    if program != "ASE":
        with pytest.raises(InputError, match="it has no atom types"):
            read_structure(path, TYPES)
    path.write_bytes(header + b"\0\0\0\x0aatom_types\0\0")
    expected = list(KINDS) if program == "ASE" else ELEMENTS
    assert read_structure(path, TYPES).numbers.tolist() == expected
    frame = next(read_frames(path, TYPES))
    assert frame.numbers.tolist() == expected
    assert frame.get_velocities()[:, 0] == pytest.approx(1)
