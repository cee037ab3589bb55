"""EAM files as they are published and edited, against LAMMPS where it reads them."""

import subprocess

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st
from support.kernels import assert_same_results, eam_results, placement_of
from support.oracles import lammps_results
from support.processes import program
from support.samples import POINTS, alloy, digest, eam_tables, eam_text
from support.systems import CU_EAM, WHEEL, copper

from apserver import InputError
from apserver.models.eam.model import Eam
from apserver.models.eam.reader import read_eam
from apserver.runtime.team import Team

LAYOUTS = ["funcfl", "setfl", "fs"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("eam") / "sample"

    def read(text):
        path.write_text(text)
        return read_eam(path)

    return read


def test_setfl_and_fs_are_told_apart_by_content(read):
    tables = eam_tables(9)
    assert (read(eam_text("setfl")).density == tables[[[1, 3], [1, 3]]]).all()
    assert (read(eam_text("fs")).density == tables[[[1, 4], [2, 5]]]).all()


@given(
    st.sampled_from(LAYOUTS),
    st.integers(1, 30),
    st.sampled_from(["e", "E", "D", "d"]),
    st.lists(st.tuples(st.integers(0, 300), st.sampled_from(["", " \t", "# 1 2 3", "#"]))),
)
def test_line_lengths_comments_and_exponents_change_nothing(read, layout, width, letter, extra):
    lines = eam_text(layout, width, lambda x: f"{x:.17e}".replace("e", letter)).split("\n")
    for place, line in extra:
        lines.insert(place, line)
    assert digest(read("\n".join(lines))) == digest(read(eam_text(layout)))


def test_fortran_drops_the_letter_of_a_long_exponent(read):
    text = eam_text("fs", write=lambda x: repr(x) if x else "0.25-100")
    assert read(text).pair[0, 0, -1] == 0.25e-100


@given(st.sampled_from(LAYOUTS), st.integers(1, 8), st.integers(0, 9 * POINTS))
def test_a_missing_value_is_refused(read, layout, width, place):
    tables = {"funcfl": 3, "setfl": 7, "fs": 9}[layout]
    words = iter(range(tables * POINTS))
    text = eam_text(
        layout, width, lambda x: "" if next(words) == place % (tables * POINTS) else repr(x)
    )
    with pytest.raises(InputError, match=r"sample, line \d+"):
        read(text)


def test_a_cut_fs_file_is_refused_even_if_a_row_resembles_an_element_line(read):
    lines = eam_text("fs").split("\n")
    lines[16] = "0 " + lines[16].partition(" ")[2]
    read("\n".join(lines))
    for kept in range(len(lines) - 1):
        with pytest.raises(InputError, match="sample"):
            read("\n".join(lines[:kept]))


@pytest.mark.parametrize("width", [5, 1])
def test_a_surplus_value_is_treated_as_in_lammps(width, tmp_path, caplog):
    """On a table's last line it is dropped. On a line of its own it shifts the later tables."""
    lines = eam_text("fs", width).split("\n")
    if width == 5:
        lines[15] += " 7.0"
    else:
        lines.insert(-2 * POINTS, "0.5")
    (path := tmp_path / "surplus").write_text("\n".join(lines))
    assert_same_results(
        eam_results(path, alloy()), lammps_results(tmp_path, alloy(), "eam/fs", path)
    )
    assert ("1 more values after its last table" in caplog.text) == (width == 1)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_real_units_are_converted_only_where_lammps_sees_the_tag(layout, read):
    metal, real = read(eam_text(layout)), read("UNITS: real " + eam_text(layout))
    np.testing.assert_allclose(real.pair * 23.060549, metal.pair, rtol=1e-14)
    np.testing.assert_allclose(real.embedding * 23.060549, metal.embedding, rtol=1e-14)
    assert (real.density == metal.density).all()
    with pytest.raises(InputError, match="UNITS: real below its first line"):
        read("# a note\nUNITS: real " + eam_text(layout))


def test_counts_may_have_a_point_and_symbols_any_case(read):
    text = (
        eam_text("fs")
        .replace(f"{POINTS} 0.5 ", f"{POINTS}.0 0.5 ", 1)
        .replace("2 Ni Al", "2 NI al")
    )
    assert digest(read(text.replace("\n28 ", "\n28.0 "))) == digest(read(eam_text("fs")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f"{POINTS} 0.5", "2000000000 0.5", "line 5.*over the limit of 20000000 points"),
        (f"{POINTS} 0.5", f"{POINTS}.5 0.5", "line 5.*in place of the grid line"),
        ("0.25 5.0", "0.25 160", "line 5.*cutoff 160 is over the limit"),
        ("0.25 5.0", "0,25 5,0", "line 5.*decimals with a point"),
        ("2 Ni Al", "3 Ni Al", "line 4: 3 elements are announced, but 2 are named"),
        (" 0.0\n", " NaN\n", "line 11: found 'NaN'"),
    ],
)
def test_a_bad_value_names_its_line(old, new, message, read):
    with pytest.raises(InputError, match=f"sample, {message}"):
        read(eam_text("fs").replace(old, new, 1))


@pytest.mark.parametrize(
    ("name", "style"),
    [("Ni.adp", "adp"), ("AlCu.adp", "adp"), ("FeCr.cdeam", "eam/cd"), ("PdHHe.eam.he", "eam/he")],
)
def test_a_file_of_a_related_pair_style_is_refused(name, style):
    with pytest.raises(InputError, match=f"{name} is for LAMMPS's pair style {style}:"):
        read_eam(WHEEL / name)


@pytest.mark.parametrize(
    "names", [("Ag_u3", "Cu_u3", "Ni_u3"), ("Al_jnp", "Ni_smf7")], ids=["one family", "two grids"]
)
def test_several_funcfl_files_mix_as_in_lammps(names, tmp_path):
    paths, atoms = [WHEEL / f"{name}.eam" for name in names], copper(3, 0.1)
    elements = [name[:2] for name in names]
    atoms.symbols = np.random.default_rng(0).choice(elements, len(atoms))
    ase.io.write(tmp_path / "data", atoms, format="lammps-data", specorder=elements)
    script = "units metal\nread_data data\npair_style eam\n"
    script += "".join(f"pair_coeff {k} {k} {path}\n" for k, path in enumerate(paths, 1))
    script += """compute e all pe/atom
        dump d all custom 1 dump id c_e fx fy fz
        dump_modify d sort id format float %.17g
        run 0
    """
    command = [program("lmp"), "-log", "none", "-nocite"]
    subprocess.run(
        command, input=script, cwd=tmp_path, text=True, capture_output=True, timeout=60, check=True
    )
    theirs = np.loadtxt(tmp_path / "dump", skiprows=9)
    energies, forces, _ = eam_results(paths[::-1], atoms)
    np.testing.assert_allclose(energies, theirs[:, 1], rtol=1e-10)
    np.testing.assert_allclose(forces, theirs[:, 2:], rtol=0, atol=1e-9 * np.abs(forces).max())


def test_only_funcfl_files_of_different_elements_mix():
    with pytest.raises(InputError, match="give Cu twice"):
        read_eam(WHEEL / "Cu_u3.eam", WHEEL / "Cu_u6.eam")
    with pytest.raises(InputError, match=r"mishin1\.eam\.alloy is a setfl or fs file"):
        read_eam(WHEEL / "Ni_u3.eam", CU_EAM)


def warnings_of(path, caplog, *lattice_constants, weight=1.0):
    caplog.clear()
    model = Eam(file := read_eam(path), [0])
    for a in lattice_constants:
        _, placed, weights = placement_of(bulk(file.elements[0], "fcc", a=a, cubic=True) * 2)
        model.compute(placed, weights * weight, Team(), 1)
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


def test_a_density_beyond_the_table_is_reported_once(caplog):
    assert warnings_of(CU_EAM, caplog, 3.615, 3.4) == []
    assert warnings_of(CU_EAM, caplog, 3.0, weight=0.0) == []
    (message,) = warnings_of(CU_EAM, caplog, 3.615, 3.0, 2.9)
    assert f"outside the table of {CU_EAM}" in message


def test_a_jump_at_the_cutoff_is_reported_once(tmp_path, caplog):
    lines = CU_EAM.read_text().split("\n")
    lines[4] = " ".join([*lines[4].split()[:4], "4.3"])
    (path := tmp_path / "short").write_text("\n".join(lines))
    (message,) = warnings_of(path, caplog, 3.615, 3.62)
    assert "do not reach zero at the cutoff of 4.3 Å" in message
    for name, a in (("Cu_u3.eam", 3.615), ("Cu_smf7.eam", 3.615), ("W_zhou.eam.alloy", 4.0)):
        assert warnings_of(WHEEL / name, caplog, a) == []
