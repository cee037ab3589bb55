"""XYZ, PDB, POSCAR and CIF, against ASE and against i-PI's own readers and writers."""

import logging
import subprocess
import sys

import ase.io
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.ipi import BOHR, run_ipi
from support.samples import STRUCTURES, alloy, structure_texts, written_by_ase
from support.systems import rotation

from apserver import InputError
from apserver.formats.structure import read_frames, read_structure

TEXTS = structure_texts()


@pytest.fixture
def read(tmp_path):
    def read(text, types=None, name="sample"):
        (tmp_path / name).write_text(text)
        return read_structure(tmp_path / name, types)

    return read


def assert_is(structure, atoms, tolerance=1e-8):
    assert structure.numbers.tolist() == atoms.numbers.tolist()
    np.testing.assert_allclose(structure.positions, atoms.positions, rtol=0, atol=tolerance)
    np.testing.assert_allclose(structure.cell, atoms.cell[:], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_format_gives_the_atoms_that_were_written(name, read):
    expected = alloy()
    if name == "cif":  # ASE's reader wraps
        expected.wrap(eps=0)
    structure = read(TEXTS[name])
    assert_is(structure, expected, {"pdb": 1e-3}.get(name, 1e-8))
    assert structure.periodic.tolist() == [True, True, name != "dump"]


@pytest.mark.parametrize("name", [name for name in STRUCTURES if name not in ("pdb", "cif")])
def test_a_file_that_lacks_its_last_lines_is_refused(name, read):
    """PDB and CIF state no number of atoms."""
    lines = TEXTS[name].rstrip().split("\n")
    for kept in range(len(lines)):
        with pytest.raises(InputError, match="sample"):
            read("\n".join(lines[:kept]))


@pytest.mark.parametrize("name", ["extxyz", "ipi", "poscar", "data", "dump"])
def test_atoms_beyond_the_stated_number_are_refused(name, read):
    lines = TEXTS[name].rstrip().split("\n")
    with pytest.raises(InputError, match=f"line {len(lines) + 1}:.*more atoms follow than the 8"):
        read("\n".join([*lines, lines[-1]]))


@pytest.mark.parametrize("name", ["extxyz", "ipi", "poscar", "data", "dump"])
@pytest.mark.parametrize(
    ("word", "message"),
    [("nan", "'nan'"), ("1,5", "decimals with a point"), ("", "an atom needs")],
)
def test_a_bad_coordinate_names_its_line(name, word, message, read):
    lines = TEXTS[name].rstrip().split("\n")
    lines[-2] = " ".join([*lines[-2].split()[:-1], word])
    with pytest.raises(InputError, match=f"sample, line {len(lines) - 1}:.*{message}"):
        read("\n".join(lines))


@pytest.mark.parametrize("name", ["extxyz", "ipi", "pdb", "dump"])
def test_the_first_of_several_frames_is_used_and_the_log_says_so(name, read, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    first = read(TEXTS[name])
    assert "several frames" not in caplog.text
    second = TEXTS[name].replace("Al", "Cu").replace("AL", "CU")
    assert read(f"{TEXTS[name]}\n{second}").elements == first.elements
    assert "several frames; the first is used" in caplog.text
    assert [atoms[0].symbol for atoms in read_frames(tmp_path / "sample")] == ["Al", "Cu"]


def test_a_trajectory_that_is_still_being_written_gives_its_first_frame(read, tmp_path):
    assert_is(read(TEXTS["extxyz"] + TEXTS["extxyz"][:300]), alloy())
    with pytest.raises(InputError, match="cannot read frame 1"):
        list(read_frames(tmp_path / "sample"))


@given(st.lists(st.floats(-1e7, 1e7), min_size=6, max_size=6), st.sampled_from([".8f", ".17g"]))
def test_positions_have_the_bits_that_ase_reads(tmp_path_factory, values, form):
    path = tmp_path_factory.getbasetemp() / "bits.xyz"
    x = [format(value, form) for value in values]
    path.write_text(f'2\npbc="F F F"\nW {" ".join(x[:3])}\nHe {" ".join(x[3:])}\n')
    assert read_structure(path).positions.tobytes() == ase.io.read(path).positions.tobytes()


CUBE = 'Lattice="4 0 0 0 4 0 0 0 4"'


@pytest.mark.parametrize(
    ("comment", "row", "periodic"),
    [
        (CUBE, "Cu 1 2 3", [1, 1, 1]),
        (f"Bob's slab {CUBE.lower()} PBC='true True false'", "CU 1 2 3 7 8", [1, 1, 0]),
        ("Lattice = [[4, 0, 0], [0, 4, 0], [0, 0, 4]] pbc=[T, F, T]", "cu 1D0 2 3", [1, 0, 1]),
        (f'note="pbc=F" {CUBE} Properties=id:I:1:pos:R:3:species:S:1', "9 1 2 3 Cu", [1, 1, 1]),
        (f"{CUBE} Properties=pos:R:3:Z:I:1 pbc=F", "1 2 3 29", [0, 0, 0]),
        (f"{CUBE} Properties=species:S:1:pos:R:3:colour:S:1", "Cu 1 2 3 #ff0000", [1, 1, 1]),
        (f"{CUBE} Properties=type:I:1:pos:R:3", "2 1 2 3", [1, 1, 1]),
        ("", "Cu 1 2 3\nVEC1 4 0 0\nVEC2 0 4 0\nVEC3 0 0 4", [1, 1, 1]),
    ],
)
def test_extended_xyz_as_other_programs_write_it(comment, row, periodic, read, tmp_path):
    expected = ase.Atoms("Cu", [[1, 2, 3]], cell=[4, 4, 4], pbc=periodic)
    structure = read(f"1\n{comment}\n{row}\n", ["W", "Cu"])
    assert_is(structure, expected, 0)
    assert structure.periodic.tolist() == periodic
    assert list(read_frames(tmp_path / "sample", ["W", "Cu"])) == [expected]


@pytest.mark.parametrize(
    ("comment", "row", "message"),
    [
        ("copper", "Cu 0 0 0", "neither a cell nor its periodicity"),
        ('pbc="T T F"', "Cu 0 0 0", "line 2.*Lattice is missing"),
        ('Lattice="4 4 4"', "Cu 0 0 0", "line 2.*3 values and not 9"),
        (f'{CUBE} pbc="p p s"', "Cu 0 0 0", 'line 2.*pbc is "p p s"'),
        (f"{CUBE} Properties=pos:R:3", "0 0 0", "line 2.*species:S:1"),
        (CUBE, "Cu1 0 0 0", "line 3.*'Cu1' is not a chemical symbol"),
        (CUBE, "1 0 0 0", r"line 3.*type 1 is not known.*types = \["),
        ("# CELL(abcABC): 4 4 4 90 90 90 forces{ev/ang}", "Cu 0 0 0", "forces, not positions"),
        ("# CELL(abcABC): 4 4 4 90 90 90 positions{inch}", "Cu 0 0 0", "'inch' is not a unit"),
        ("# CELL(abcABC): 4 4 4 20 30 90", "Cu 0 0 0", "no cell has the lengths and angles"),
    ],
)
def test_an_unclear_xyz_file_says_what_is_missing(comment, row, message, read):
    with pytest.raises(InputError, match=f"sample.*{message}"):
        read(f"1\n{comment}\n{row}\n")


def test_frames_keep_their_other_columns(tmp_path):
    atoms = alloy()
    atoms.set_momenta(atoms.positions)
    atoms.info["step"] = 7
    ase.io.write(tmp_path / "a.extxyz", atoms)
    (frame,) = read_frames(tmp_path / "a.extxyz")
    assert frame.info["step"] == 7
    np.testing.assert_allclose(frame.get_momenta(), atoms.positions, rtol=0, atol=1e-8)


def test_the_usual_formats_do_not_import_ase_io(samples):
    """That import is nearly half of a warm start."""
    paths = [str(samples / name) for name in ("extxyz", "ipi", "data", "dump", "checkpoint")]
    code = (
        "import sys, pathlib; from apserver.formats.structure import read_structure\n"
        f"for path in {paths}: read_structure(pathlib.Path(path))\n"
        "sys.exit('ase.io' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def ipi_xyz(kind, unit, tags):
    atoms = alloy()
    if kind == "GENH":
        atoms.set_cell(atoms.cell[:] @ rotation(), scale_atoms=True)
    atoms.set_cell(atoms.cell[:] / unit, scale_atoms=True)
    values = {"abcABC": atoms.cell.cellpar(), "H": atoms.cell[:].T, "GENH": atoms.cell[:]}[kind]
    cell = " ".join(f"{value:.12f}" for value in values.ravel())
    return written_by_ase(atoms, "xyz", comment=f"# CELL{{{kind}}}: {cell} {tags}")


@pytest.mark.parametrize("kind", ["abcABC", "H", "GENH"])
@pytest.mark.parametrize(
    ("unit", "tags"),
    [
        (BOHR, ""),
        (BOHR, "Step: 0 Bead: 0 x_centroid{atomic_unit} cell{atomic_unit}"),
        (1, "Traj: positions{angstrom} cell{angstrom}"),
        (10, "cell{nanometer} positions{nanometer}"),
    ],
)
def test_an_ipi_cell_and_its_units_are_taken_as_ipi_takes_them(kind, unit, tags, read, tmp_path):
    from ipi.utils.io import read_file

    structure = read(ipi_xyz(kind, unit, tags))
    with (tmp_path / "sample").open() as file:
        theirs = read_file("xyz", file, dimension="length")
    # i-PI's bohr differs from CODATA's by 1.4e-8.
    np.testing.assert_allclose(structure.cell, theirs["cell"].h.T * BOHR, atol=1e-6)
    np.testing.assert_allclose(structure.positions.ravel(), theirs["atoms"].q * BOHR, atol=1e-6)
    assert_is(structure, alloy())


def test_angstrom_without_a_unit_is_not_taken_for_bohr(read, caplog):
    read(ipi_xyz("abcABC", BOHR, ""))
    assert "read as bohr" in caplog.text
    with pytest.raises(
        InputError, match=r"line 2.*in bohr.*add positions{angstrom} cell{angstrom}"
    ):
        read(ipi_xyz("abcABC", 1, ""))
    with pytest.raises(InputError, match=r"add cell{angstrom} to"):
        read(ipi_xyz("abcABC", 1, "positions{angstrom}"))


def test_what_the_real_ipi_writes_is_read(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    ase.io.write(tmp_path / "structure.extxyz", alloy())
    outputs = """
        <trajectory filename="b" stride="1">x_centroid</trajectory>
        <trajectory filename="a" stride="1" cell_units="angstrom">x_centroid{angstrom}</trajectory>
        <trajectory filename="c" stride="1" format="pdb">x_centroid</trajectory>
        <trajectory filename="d" stride="1" format="pdb">x_centroid{angstrom}</trajectory>
        <checkpoint filename="chk" stride="1"/>"""
    gas = '<ffdirect name="ap"><pes>gas</pes></ffdirect>'
    run_ipi(tmp_path, gas, steps=3, beads=4, outputs=outputs, timestep=5)
    # The tolerances are those of the digits that i-PI writes.
    for name, tolerance in (
        ("b.xyz", 1e-4),
        ("a.xyz", 1e-4),
        ("c.pdb", 1e-3),
        ("d.pdb", 1e-3),
    ):
        assert_is(read_structure(tmp_path / f"run.{name}"), alloy(), tolerance)
        *earlier, last = read_frames(tmp_path / f"run.{name}")
        assert len(earlier) == 3
        assert np.abs(last.positions - alloy().positions).max() > 0.01
        assert_is(read_structure(tmp_path / "RESTART"), last, tolerance)
    assert "centroid of the 4 beads" in caplog.text
    with pytest.raises(InputError, match=r"run\.xml.*the structure file that <initialize> names"):
        read_structure(tmp_path / "run.xml")


@pytest.mark.parametrize("start", [" ATOM", "atom"])
def test_a_pdb_atom_is_never_skipped(start, read):
    with pytest.raises(InputError, match=r"line 3.*Start the line with ATOM"):
        read(TEXTS["pdb"].replace("ATOM", start, 1))


def test_entities_in_a_checkpoint_are_not_expanded(read):
    with pytest.raises(InputError, match="DOCTYPE"):
        read("<!DOCTYPE simulation>\n" + TEXTS["checkpoint"])


def test_a_poscar_without_symbols_takes_them_from_types(read):
    lines = TEXTS["poscar"].split("\n")
    text = "\n".join(["slab 7", *lines[1:5], *lines[6:]])
    assert_is(read(text, ["Al", "Ni"]), alloy())
    with pytest.raises(InputError, match=r"no line of symbols.*types = \["):
        read(text)


def test_a_contcar_reads_as_ase_reads_it(read, tmp_path):
    atoms = alloy()
    atoms.set_constraint(ase.constraints.FixAtoms([1]))
    atoms.set_momenta(atoms.positions)
    lines = written_by_ase(atoms, "vasp").split("\n")
    lines[1], lines[5] = "-100.0 ! the volume", "Al/1a2b Ni_pv"
    structure = read("\n".join(lines), name="CONTCAR")
    expected, (frame,) = ase.io.read(tmp_path / "CONTCAR"), read_frames(tmp_path / "CONTCAR")
    assert_is(structure, expected, 0)
    assert (frame.get_velocities() == expected.get_velocities()).all()


def test_a_cif_is_expanded_by_its_symmetry_and_must_have_whole_atoms(read):
    lengths = "".join(f"_cell_length_{x} 3.615(1)\n" for x in "abc")
    angles = "".join(f"_cell_angle_{x} 90\n" for x in ("alpha", "beta", "gamma"))
    names = ("type_symbol", "fract_x", "fract_y", "fract_z", "occupancy")
    text = (
        f"# Copper\ndata_Cu\n{lengths}{angles}_symmetry_Int_Tables_number 225\nloop_\n"
        + "".join(f"_atom_site_{name}\n" for name in names)
    )
    assert read(text + "Cu 0 0 0 1.0\n").numbers.tolist() == [29] * 4
    with pytest.raises(InputError, match="occupancy"):
        read(text + "Cu 0 0 0 0.5\nNi 0 0 0 0.5\n")
    with pytest.raises(InputError, match="cannot read frame 0"):
        read(text + "Cu 0 0 0 1.0\nNi 0.5 0.5")


@pytest.mark.parametrize("repeats", [False, True])
def test_a_cif_without_symmetry_has_the_bits_that_ase_reads(repeats, read, tmp_path):
    atoms = alloy()
    if repeats:  # some programs write a site on both faces
        atoms.append(ase.Atom("Al", atoms.positions[0] + atoms.cell[0]))
    structure = read(written_by_ase(atoms, "cif", wrap=False), name="a.cif")
    assert len(structure.positions) == 8
    assert_is(structure, ase.io.read(tmp_path / "a.cif"), 0)
