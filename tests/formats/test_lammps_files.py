"""Data and dump files, as the real LAMMPS writes them and as people edit them."""

import subprocess

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from support.processes import program

from apserver import InputError
from apserver.formats.structure import read_frames, read_structure

CELL = np.array([[9.0, 0, 0], [1.5, 8, 0], [-1, 0.5, 10]])
ORIGIN = np.array([-4.0, 2, 30])
POSITIONS = ORIGIN + np.random.default_rng(0).uniform(-1.4, 2.4, (12, 3)) @ CELL
NUMBERS = [74, 2, 74] * 4
DUMPS = {
    "atom": "atom",
    "element": "custom id element x y z",
    "mass": "custom mass xs ys zs id ix iy iz",
    "unwrapped": "custom id type xu yu zu vx vy vz",
    "scaled": "custom type id xsu ysu zsu",
}


@pytest.fixture(scope="module", params=["atomic", "charge", "full"])
def written(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lammps")
    wrapped = POSITIONS - (images := np.floor((POSITIONS - ORIGIN) @ np.linalg.inv(CELL))) @ CELL
    script = f"""units metal
        atom_style {request.param}
        atom_modify sort 1 2.0
        region box prism -4 5 2 10 30 40 1.5 -1 0.5
        create_box 2 box
        mass 1 183.84
        mass 2 4.0026
        pair_style zero 2.0
        pair_coeff * *
    """
    for k, (number, position, image) in enumerate(zip(NUMBERS, wrapped, images, strict=True)):
        script += f"create_atoms {1 + (number == 2)} single {' '.join(map(str, position))}\n"
        script += f"set atom {k + 1} image {' '.join(str(int(i)) for i in image)}\n"
    script += "velocity all set 1 2 3\nrun 1 post no\nwrite_data data\n"
    for name, style in DUMPS.items():
        kind, _, columns = style.partition(" ")
        options = "element W He" if name == "element" else "time yes units yes"
        digits = "format float %.17g" if columns else ""
        script += f"write_dump all {kind} {name} {columns} modify {digits} {options}\n"
    script += "labelmap atom 1 W 2 He\nmass * 50\nwrite_data labels types labels\n"
    command = [program("lmp"), "-log", "none", "-nocite"]
    done = subprocess.run(
        command, input=script, cwd=folder, text=True, capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    ids = np.loadtxt(folder / "atom", skiprows=13)[:, 0]
    assert (np.diff(ids) < 0).any()
    return folder


def test_what_lammps_writes_gives_its_atoms_in_the_order_of_their_ids(written):
    for name in ("data", "labels", *DUMPS):
        needs_types = name in ("atom", "unwrapped", "scaled")
        structure = read_structure(written / name, ["W", "He"] if needs_types else None)
        assert structure.numbers.tolist() == NUMBERS, name
        assert structure.periodic.all()
        np.testing.assert_allclose(structure.cell, CELL, rtol=0, atol=1e-12)
        cells = (structure.positions - POSITIONS) @ np.linalg.inv(CELL)
        if name in ("atom", "element", "mass"):  # these are wrapped
            cells -= np.rint(cells)
        assert np.abs(cells).max() < (1e-6 if name == "atom" else 1e-12), name  # it has six digits
        if needs_types:
            with pytest.raises(
                InputError, match=rf"{name}, line \d+:.*type 1 is not known.*types ="
            ):
                read_structure(written / name)


def test_frames_keep_the_velocities(written):
    for name in ("data", "unwrapped"):
        (frame,) = read_frames(written / name, ["W", "He"])
        np.testing.assert_allclose(frame.get_velocities() * 1000 * units.fs, [[1, 2, 3]] * 12)


BOX = "0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi"


@pytest.fixture
def read(tmp_path):
    def read(masses="1 63.546", atoms="Atoms\n\n1 1 1 2 3", box=BOX, title="", types=None):
        masses = f"Masses\n\n{masses}\n\n" if masses else ""
        count = len(atoms.split("\n")) - 2
        text = f"{title}\n{count} atoms # all\n2 atom types\n{box}\n\n{masses}{atoms}\n"
        (tmp_path / "sample").write_text(text)
        return read_structure(tmp_path / "sample", types)

    return read


@pytest.mark.parametrize(
    ("mass", "element"),
    [("63.55", "Cu"), ("64", "Cu"), ("58.71", "Ni"), ("58.93", "Co"), ("1.008", "H"),
     ("2.014", "H"), ("208.98", "Bi"), ("1.0 # W", "W"), ("183.85 # the wall", "W")],
)  # fmt: skip
def test_an_element_is_found_from_its_mass_or_comment(mass, element, read):
    assert read(f"1 {mass}").elements == (element,)


@pytest.mark.parametrize("masses", ["", "1 1.0", "1 59", "1 150.0e3", "1 63.546 # W", "2 63.546"])
def test_an_element_is_never_guessed(masses, read):
    with pytest.raises(InputError, match=r"sample, line \d+:.*type 1.*types = \["):
        read(masses)
    assert read(masses, types=["Ni"]).elements == ("Ni",)


def test_types_that_contradict_the_file_win_with_a_warning(read, caplog):
    assert read(types=["Cu", "W"]).elements == ("Cu",) and "WARNING" not in caplog.text
    assert read(types=["W", "Cu"]).elements == ("W",)
    assert "type 1 is W by the `types` key, which is used, but Cu by the file" in caplog.text


@pytest.mark.parametrize(
    "atoms",
    [
        "Atoms # apip\n\n1 1 1 2 3",
        "Atoms # molecular\n\n1 2 1 1 2 3",
        "Atoms # charge\n\n1 1 2 1 2 3",
        "Atoms\n\n1 1 0.0 1 2 3",
        "Atoms\n\n1 2 1 0.5 1 2 3",
        "Atoms # from a script\n\n1.0 1.0 10 2D0 -6 -1 0 1 # moved",
    ],
)
def test_each_atom_style_has_its_columns(atoms, read):
    structure = read(atoms=atoms)
    assert (structure.elements, structure.positions.tolist()) == (("Cu",), [[1, 2, 3]])


def test_a_general_triclinic_box_is_kept_as_written(read):
    box = "0 3 3 avec\n3 0 3 bvec\n3 3 0 cvec\n1 1 1 abc origin"
    assert read(box=box).cell.tolist() == [[0, 3, 3], [3, 0, 3], [3, 3, 0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atoms": "Atoms\n\n1 1 1 1 2 3"}, "line 14.*both atom styles charge and molecular"),
        ({"atoms": "Atoms # atomic\n\n1 1 0 1 2 3"}, "6 columns do not fit atom style atomic"),
        ({"atoms": "Atoms\n\n4 1 1 2 3\n4 1 5 5 5"}, "line 15.*id 4 is also on line 14"),
        ({"atoms": "Atoms\n\n1 3 1 2 3", "types": ["W"]}, r"type 3, but.*types is \['W'\]"),
        ({"types": ["Copper"]}, "'Copper', not a chemical symbol"),
        ({"box": BOX.rpartition("\n")[0]}, "gives no zlo zhi"),
        ({"box": BOX + "\n1 0 xy xz yz"}, "line 7.*2 of 3 numbers"),
        ({"box": BOX + "\n1 0 0 tilts"}, "line 7.*no line of a data file's header"),
        ({"title": "via write_data, units = nano"}, "in nano units"),
    ],
)
def test_an_unclear_data_file_is_refused(changes, message, read):
    with pytest.raises(InputError, match=f"sample.*{message}"):
        read(**changes)


def test_a_shrink_wrapped_box_is_pointed_out(read, caplog):
    read(atoms="Atoms\n\n1 1 0 1 0.001\n2 1 4.5 5 8.999")
    assert "shrink-wrapped along z" in caplog.text and "along x" not in caplog.text


def test_a_periodic_crystal_with_atoms_on_both_faces_is_not_called_shrink_wrapped(tmp_path, caplog):
    atoms = bulk("Cu", a=3.6, cubic=True) * 2
    atoms.positions[0, 0] = 7.2
    ase.io.write(tmp_path / "faces.data", atoms, format="lammps-data", masses=True)
    assert len(read_structure(tmp_path / "faces.data").species) == 32
    assert "shrink" not in caplog.text
