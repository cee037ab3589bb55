"""What `pair_style apserver` asks of a server, and what it makes of odd answers and inputs."""

import ase.io
import numpy as np
import pytest

pytestmark = pytest.mark.slow

BOX = """units metal
atom_modify map array
lattice fcc 3.52
region box block 0 3 0 3 0 3
create_box 2 box
create_atoms 1 box
"""
PAIR = "pair_style apserver\npair_coeff * * Ni Al\n"
OVERLAY = """pair_style hybrid/overlay apserver zbl 1 2
pair_coeff * * apserver Ni Al
pair_coeff * * zbl 28 28
"""
RATTLE = "displace_atoms all random 0.1 0.1 0.1 1 units box\n"
SIDE = 3 * 3.52


@pytest.fixture
def run(run_lammps, tmp_path, listener):
    def run_here(script, *options, **more):
        return run_lammps(tmp_path, script, "--server", listener.endpoint, *options, **more)

    return run_here


def distances_from_origins(request):
    """Return how far each atom that has an origin is from that in the reference."""
    known = request.origins >= 0
    spans = request.positions[known] - np.array(request.reference.positions)[request.origins[known]]
    return np.linalg.norm(spans - SIDE * np.rint(spans / SIDE), axis=1)


@pytest.mark.parametrize("ranks", [1, 2])
def test_atoms_keep_their_origins_when_commands_renumber_them(run, listener, ranks):
    stages = [
        RATTLE,
        "reset_atoms id sort yes\n",
        "group gone id 7 50\ndelete_atoms group gone\n" + RATTLE.replace(" 1 u", " 2 u"),
        "create_atoms 2 single 0.5 0.5 0.5\nset atom 3 type 2\n",
    ]
    run(BOX + PAIR + "run 0\n" + "".join(f"{stage}run 0\n" for stage in stages), ranks=ranks)
    assert listener.references == [listener.structure] and not listener.open
    assert [each.changed for each in listener.requests] == [False, False, False, True, True]
    assert [np.sum(each.origins < 0) for each in listener.requests] == [0, 0, 0, 0, 1]
    assert max(distances_from_origins(each).max() for each in listener.requests) < 0.35
    assert np.sum(listener.requests[-1].numbers == 13) == 2
    assert listener.requests[0].want == []


def test_a_shift_by_a_lattice_vector_is_no_renumbering(run, listener):
    run(BOX + PAIR + "run 0\ndisplace_atoms all move 1 0 0\nrun 0\n")
    np.testing.assert_allclose(distances_from_origins(listener.requests[1]), 3.52)


def test_a_new_atom_with_the_id_of_a_lost_one_is_new(run, listener):
    script = """region all block INF INF INF INF INF INF
    region hole block 0.49 0.51 0.49 0.51 0.49 0.51
    group last id 108
    fix leave last evaporate 1 1 all 1
    run 1
    unfix leave
    fix come all deposit 1 1 1 1 region hole id max
    run 1
    print "RESULT $(count(all))"
    """
    assert run(BOX + PAIR + script).results == [108]
    assert listener.requests[-1].origins.tolist().count(-1) == 1


@pytest.mark.parametrize("pair", [PAIR, OVERLAY], ids=["alone", "overlay"])
def test_a_restart_file_holds_the_reference_however_far_the_atoms_have_gone(run, listener, pair):
    melt = "velocity all create 1e5 1\nfix move all nve\nrun 100\nreset_atoms id sort yes\n"
    first = BOX + "group gone id 9\ndelete_atoms group gone\n" + RATTLE + pair + melt
    run(first + "write_restart state.bin\n")
    before = listener.requests[-1]
    done = run(f"read_restart state.bin\n{pair}run 0\n", ranks=2)
    after = listener.requests[-1]
    assert "the reference is that of the earlier run" in done.stdout
    np.testing.assert_array_equal(after.reference.positions, before.reference.positions)
    assert np.median(distances_from_origins(before)) > 2
    np.testing.assert_allclose(distances_from_origins(after), distances_from_origins(before))


def test_clear_forgets_the_reference_and_another_structure_gets_its_own(run, listener):
    vacancy = BOX + "group gone id 9\ndelete_atoms group gone\n" + PAIR + "run 0\n"
    done = run(BOX + PAIR + "run 0\nclear\n" + vacancy + "replicate 2 1 1\nrun 0\nquit\n")
    assert [len(each.positions) for each in listener.references] == [108, 107, 214]
    assert not any(each.changed for each in listener.requests) and not listener.open
    assert done.stdout.count("WARNING: apserver: the atoms or their periodicity have changed") == 1


def test_a_server_with_fixed_atoms_gets_changes_to_its_own_structure(run, listener):
    listener.refuses_structures = True
    run(BOX + "group gone id 9\ndelete_atoms group gone\n" + PAIR + "run 0\n")
    (request,) = listener.requests
    assert len(set(request.origins)) == 107 and distances_from_origins(request).max() < 1e-9


def test_a_named_reference_is_written_and_then_holds(run, listener, tmp_path):
    run(BOX + RATTLE + PAIR + "run 0\n", "--reference", "kept.extxyz")
    run(BOX + PAIR.replace("apserver", "apserver reference kept.extxyz") + "run 0\n")
    for read in (listener.references[1], ase.io.read(tmp_path / "kept.extxyz")):
        np.testing.assert_array_equal(read.positions, listener.requests[0].positions)
    script = BOX + "set atom 1 type 2\n" + PAIR + "run 0\n"
    assert "has other atoms" in run(script, "--reference", "kept.extxyz", status=1).stderr


def test_masses_cutoff_and_null_types_come_out_as_for_eam(run, listener):
    show = 'run 0\nprint "RESULT $(mass[1])"\nprint "RESULT $(mass[2])"\n'
    script = BOX + "set atom 2 type 2\nmass 2 4\n" + PAIR + show
    assert run(script).results == [58.69, 4]
    listener.status |= {"masses": {"Ni": 58.71, "Al": 26.982}, "cutoff": 4.5}
    partly = (
        "pair_style hybrid apserver zero 1\npair_coeff * * apserver Ni NULL\npair_coeff * 2 zero\n"
    )
    done = run(script + "mass 2 5\n" + partly + show)
    assert done.results == [58.71, 26.982, 58.71, 5]
    assert "ghost atom cutoff = 6.5" in done.stdout
    assert listener.requests[-1].numbers.tolist() == [28] * 107


@pytest.mark.parametrize(
    "forces", [PAIR, "mass * 58.69\nfix apserver all external pf/callback 1 1\n"]
)
def test_warnings_are_shown_as_they_are(run, listener, tmp_path, forces):
    listener.header["warnings"] = [text := 'λ is off by 1 Å: {} {x} %s%n ${a} $(1/0) "#" \\']
    done = run(BOX + forces + "run 0\n")
    for output in (done.stdout, (tmp_path / "log.lammps").read_text()):
        assert output.count(f"WARNING: apserver: {text} (") == 1


def test_a_restarted_server_must_have_the_same_model(run, listener):
    def restart():
        listener.open.clear()
        listener.model = "one" if len(listener.requests) < 3 else "{other}"

    listener.after_request = restart
    done = run(BOX + PAIR + "run 5\n", status=1, ranks=2)
    assert len(listener.requests) == 3
    assert done.stderr.count("has restarted with the fingerprints model {other}") == 2


def test_a_short_reply_is_no_force(run, listener):
    listener.lacks_atoms = 1
    assert "has 2568 bytes, not 2592" in run(BOX + PAIR + "run 0\n", status=1).stderr
    assert not listener.open


MISTAKES = {
    "pair_style apserver server.sock": "'server.sock' is neither an endpoint nor a keyword",
    "pair_style apserver timeout -1": "timeout is '-1'",
    "pair_style apserver cutoff": "cutoff has no value",
    "pair_style apserver key in.lmp": "in.lmp is not a key file",
    "pair_style apserver ipc://other.sock": "Remove one of the two",
    "pair_coeff * * NiAl.eam.fs Ni Al": "'NiAl.eam.fs', which is no element",
    "pair_coeff * * Ni": "names 1 elements, but there are 2 atom types",
    "pair_coeff * * Ni Cu": "has Cu, but the server's models cover only Al, Ni",
    "neigh_modify exclude type 1 2": "cannot leave out single bonds",
    "pair_style hybrid apserver zero 1\npair_coeff * * apserver Ni Al\npair_coeff 1 2 zero": (
        "has taken the types 1 and 2 away"
    ),
    "write_restart a.bin\nclear\nread_restart a.bin\nwrite_data a.data": "pair_coeff again",
    "clear\n" + BOX.replace("metal", "lj") + PAIR: "the input has units lj",
}


@pytest.mark.parametrize(("lines", "message"), MISTAKES.items(), ids=range(len(MISTAKES)))
def test_a_mistake_is_a_lammps_error(run, lines, message):
    done = run(f"{BOX}{PAIR}{lines}\nrun 0\n", status=1)
    assert message in done.stdout.partition("ERROR: pair_style apserver: ")[2]
