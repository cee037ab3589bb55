"""`apserver init --from-lammps`. The real LAMMPS checks its variables and its groups."""

import re
import subprocess
import tomllib

import ase.io
import numpy as np
import pytest
from support.processes import apserver as run_apserver
from support.processes import program
from support.systems import CU_ACE, CU_EAM, WHEEL, slab, stored

import apserver
from apserver import InputError
from apserver.formats.structure import read_structure
from apserver.workflows.apip.convert import convert

INPUT = f"""variable    eam string "{CU_EAM.name}"   # found where LAMMPS keeps it
variable    lo equal 0.7
variable    r index 6.0
units       metal
atom_style  apip conservative
read_data   "slab data"
fix         nve all nve
fix         la all lambda/la/csp/apip ${{lo}} 3.0 $(v_r - 2.5) &
            $r fcc #store_peratom 10
pair_style  hybrid/overlay eam/fs/apip pace/apip zero $r
pair_coeff  * * eam/fs/apip ${{eam}} Cu
pair_coeff  * * pace/apip ../potentials/{CU_ACE.name} Cu
pair_coeff  * * zero
thermo      1
run         100
"""


@pytest.fixture
def run(tmp_path):
    """Convert the input after some replacements. Return the configuration and the report."""
    ase.io.write(tmp_path / "slab data", slab(), format="lammps-data")

    def run(*edits, **variables):
        text = INPUT
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "in").write_text(text)
        (tmp_path / "out.toml").unlink(missing_ok=True)
        report = "\n".join(convert(tmp_path / "in", tmp_path / "out.toml", variables))
        return tomllib.loads((tmp_path / "out.toml").read_text()), report

    return run


def lammps(folder, script):
    command = [program("lmp"), "-log", "none", "-nocite"]
    done = subprocess.run(
        command, input=script, cwd=folder, text=True, capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_configuration_works_from_another_folder_and_nothing_is_overwritten(config, tmp_path):
    atoms, inputs = stored(config), tmp_path / "Müller's runs"
    inputs.mkdir()
    ase.io.write(inputs / "slab data", atoms, format="lammps-data")
    (inputs / "in").write_bytes(INPUT.replace("\n", "\r\n").encode("utf-16"))
    arguments = "init", "--from-lammps", inputs / "in"
    before = config.read_text().replace('"auto"', "0")
    config.write_text(before)
    refused = run_apserver(*arguments, cwd=tmp_path)
    assert (refused.returncode, config.read_text()) == (2, before)
    assert "apserver.toml exists already" in refused.stderr

    done = run_apserver(*arguments, "-o", "new.toml", "--var", "r=6", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "in, line 7: `fix nve all nve`" in done.stdout and "thermo, run" in done.stdout
    with (
        apserver.load(config, cores=1) as by_hand,
        apserver.load(tmp_path / "new.toml", cores=1) as made,
    ):
        ours, theirs = (p.compute(atoms.positions, atoms.cell) for p in (made, by_hand))
    assert 0 < ours.switching.mean() < 1
    np.testing.assert_allclose(ours.forces, theirs.forces, rtol=0, atol=1e-10)


def test_the_settings_are_carried_over(run):
    made, _ = run(r="8")
    assert made["switching"] == {"lattice": "fcc", "d_lo": 0.7, "d_hi": 3, "r_lo": 5.5, "r_hi": 8}
    assert (made["structure"], made["types"]) == ("slab data", ["Cu"])
    assert (made["fast"]["file"], made["precise"]["file"]) == (CU_EAM.name, CU_ACE.name)
    assert run(" fcc ", " 8 ")[0]["switching"]["lattice"] == 8


def test_variables_have_the_values_that_lammps_gives_them(run, tmp_path):
    definitions = """variable a index 2 3
        variable a index 9
        variable b equal v_a*v_c
        variable c equal 1
        variable frozen equal ${b}
        variable c equal 0.25
        variable n loop 5
        variable s string 0.${a}
    """
    (tmp_path / "definitions").write_text(definitions)
    values = ["$b", "${frozen}", "$n", "$s", "$(-2^2/8)", "$(2^3^2/100)", "$(1-2-3+4.5)"]
    values += ["$(sqrt(v_a)*ln(PI):%.3f)", "$(7%4/2*round(0.5))", "$(1e-1*-(2+v_a))"]
    printed = lammps(tmp_path, definitions + "".join(f'print "is {value}"\n' for value in values))
    expected = [float(value) for value in re.findall(r"(?m)^is (\S+)", printed)]
    made = [run("units", "include definitions\nunits", "${lo}", value)[0] for value in values]
    assert [each["switching"]["d_lo"] for each in made] == expected


GROUPS = {
    "block": "region r block INF INF 2 9 12 EDGE units box\ngroup g region r",
    "lattice": "lattice fcc 3.63\nregion r sphere 1.5 1.5 5 1.3 side out\ngroup g region r",
    "ids": "group g id 1:200:3 250\ngroup g id <> 20 40",
    "sets": """region a cylinder y 5 20 4 INF 7
        region b block 0 5 INF INF INF INF
        region c union 2 a b
        group u region c
        group t type 1
        group v id > 30
        group w intersect u v
        group g subtract t w""",
}


@pytest.mark.parametrize("name", GROUPS)
def test_atoms_outside_the_group_are_those_of_lammps(name, run, tmp_path):
    edits = "fix         la all", f"{GROUPS[name]}\nfix la g", "fcc #", "fcc lambda_non_group 0.5 #"
    (entry,) = run(*edits)[0]["switching"]["fixed"]
    script = f'units metal\nread_data "slab data"\nmass 1 1\n{GROUPS[name]}\n'
    lammps(tmp_path, script + "write_dump g custom ids id\n")
    inside = np.loadtxt(tmp_path / "ids", skiprows=9) - 1
    assert entry == {"value": 0.5, "indices": np.setdiff1d(np.arange(252), inside).tolist()}


def test_an_open_boundary_gives_a_structure_that_states_it(run, tmp_path):
    made, _ = run("units ", "boundary p p s\nunits ")
    structure = read_structure(tmp_path / made["structure"])
    assert structure.periodic.tolist() == [True, True, False]
    assert (structure.positions == read_structure(tmp_path / "slab data", ["Cu"]).positions).all()


def test_funcfl_files_become_a_list(run):
    lines = f"1 1 eam/apip Cu_u3.eam\npair_coeff 2 2 eam/apip {WHEEL / 'Ni_u3.eam'}"
    made, _ = run("* * eam/fs/apip ${eam} Cu", lines, ".ace Cu", ".ace Cu Ni")
    assert [name.rpartition("/")[2] for name in made["fast"]["file"]] == ["Cu_u3.eam", "Ni_u3.eam"]
    assert made["types"] == ["Cu", "Ni"]


def test_a_file_name_stays_text(run):
    name = 'a "b"\\\x7f\n= [é]'
    made, _ = run(f'"{CU_EAM.name}"', "x", "${eam}", f'"""{name}"""')
    assert made["fast"]["file"] == name


@pytest.mark.parametrize(
    ("old", "new", "remark"),
    [
        ("fcc #", "fcc csp_mode dynamic forces no #", "csp_mode dynamic.*\n.*forces no"),
        ("thermo ", "bond_style morse\nthermo ", "line 14.*bond_style.*ENERGY TERM IS MISSING"),
        ("* * zero", "* * zbl 29 29", "line 13.*zbl.*ENERGY TERM IS MISSING"),
        ("fix         nve", "replicate 2 2 2\nfix nve", "line 7: `replicate.*write_dump"),
        ('read_data   "slab data"', "create_atoms 1 box", "create_atoms.*write_dump"),
        ('"slab data"', "absent", "cannot read .*absent"),
        ("fix         la all", "group g variable v\nfix la g", "GROUP g ARE NOT FIXED.*line 8"),
        ("run         100", "run 1\npair_coeff * * pace/apip b Cu", "line 16.*after the first run"),
        ("thermo ", 'if "1 > 0" then "quit"\nthermo ', "line 14: `if.*not followed"),
        ("${eam}", "absent.eam", "there is no file absent.eam"),
    ],
)
def test_what_is_not_carried_over_is_listed(old, new, remark, run, tmp_path):
    assert not re.search(remark, run()[1])
    assert re.search(f"(?s:Not carried over:.*){remark}", run(old, new)[1])
    assert re.search(remark, (tmp_path / "out.toml").read_text())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("${lo}", "${low}", "line 8: the variable low is not defined.*--var"),
        ("equal 0.7", "equal lx/10", "line 8: 'lx/10' is not simple arithmetic"),
        ("equal 0.7", "equal v_lo+v_lo", "line 8"),
        ("units ", 'if "1" then "variable lo equal 1"\nunits ', "the `if` on line 4 may set it"),
        ("equal 0.7", "equal 4", "line 8: switching.d_lo is 4.0 and d_hi is 3.0"),
        (" 3.0 ", " 3,0 ", "line 8: thr_hi is '3,0'.*decimals with a point"),
        (" fcc ", " ", "line 8: the fix needs"),
        ("lambda/la/csp/apip", "lambda/apip", "line 8: fix lambda/apip is not conservative"),
        ("run         100", "unfix la", "has no fix lambda/la/csp/apip in force"),
        ("* * pace/apip", "* * zero", "no pair_coeff gives the precise model"),
        ("* * eam/fs/apip", "* * pace/fast/apip", "line 11: the fast model is an ACE"),
        (".ace Cu", ".ace Ni", "line 12: the types are Ni here, but Cu on line 11"),
        ("metal", "lj", "line 4: the units are lj"),
        ("units ", "include in\nunits ", "nested too deep"),
    ],
)
def test_an_input_that_cannot_be_converted_says_why(old, new, message, run, tmp_path):
    with pytest.raises(InputError, match=message):
        run(old, new)
    assert not (tmp_path / "out.toml").exists()
