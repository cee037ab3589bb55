"""`fix apserver` is right, or else it stops or warns."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow

BOX = """units metal
lattice fcc 3.52
region box block 0 3 0 3 0 3
create_box 2 box
create_atoms 1 box
mass * 58.69
"""
FIX = "fix apserver all external pf/callback 1 1\n"


@pytest.fixture
def run(run_lammps, tmp_path, listener):
    def run_here(script, **more):
        return run_lammps(tmp_path, script, "--server", listener.endpoint, **more)

    return run_here


@pytest.mark.parametrize(
    "lines",
    [
        FIX + "run_style respa 2 2\n",
        "fix hold all setforce 0 0 0\n" + FIX,
        FIX + "fix mc all atom/swap 1 1 1 300 types 1 2\n",
        FIX + "dynamical_matrix all regular 1e-4\n",
    ],
)
def test_what_would_miss_the_forces_stops_and_names_the_pair_style(run, lines):
    assert "Use `pair_style apserver`" in run(BOX + lines + "run 0\n", status=2).stderr


def test_the_fix_beside_the_pair_style_is_refused(run):
    script = BOX + "pair_style apserver\npair_coeff * * Ni Ni\n" + FIX + "run 0\n"
    assert "would double the forces" in run(script, status=2).stderr


def test_what_leaves_out_the_servers_part_warns_once(run):
    script = "compute e all pe pair\n" + FIX + "thermo_style custom epair\nrun 0\n" * 2
    warnings = [line for line in run(BOX + script).stderr.splitlines() if "warning" in line]
    assert len(warnings) == 2 and "keyword pair" in warnings[0] and "epair" in warnings[1]


@pytest.mark.parametrize("ranks", [1, 2])
def test_renumbered_atoms_keep_their_place_in_the_requests(run, listener, ranks):
    rattle = "displace_atoms all random 0.1 0.1 0.1 1 units box\n"
    done = run(BOX + rattle + FIX + "run 0\nreset_atoms id sort yes\nrun 0\n", ranks=ranks)
    assert "a restart will not" in done.stderr and len(listener.references) == 1
    np.testing.assert_array_equal(*(each.positions for each in listener.requests))


def test_a_plane_has_no_images_along_z(run, listener):
    plane = BOX.replace("fcc 3.52", "hex 2.5").replace("0 3\n", "-0.5 0.5\n")
    run("dimension 2\n" + plane + FIX + "run 0\n")
    assert list(listener.references[0].pbc) == [True, True, False]


def test_lambda_survives_replicate_and_restart_files(run, listener, tmp_path):
    listener.header["energy"] = 3.0
    watch = FIX + "compute l all reduce sum f_apserver_lambda\nthermo_style custom pe c_l\n"
    first = "replicate 2 1 1\nrun 0\nwrite_restart a.bin\n"
    first += "write_dump all custom a.dump f_apserver_lambda\nrun 0\nclear\nread_restart a.bin\n"
    second = 'change_box all x scale 1.01 remap\nrun 0\nprint "RESULT $(pe)"\n'
    assert run(BOX + watch + first + watch + second).results == [3.0]
    assert [len(each.positions) for each in listener.requests] == [216] * 3
    assert np.loadtxt(tmp_path / "a.dump", skiprows=9).tolist() == [1] * 216
