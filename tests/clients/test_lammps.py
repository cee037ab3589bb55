"""`apserver-lammps` with the real LAMMPS, against native EAM, ASE and i-PI."""

import subprocess

import ase.io
import numpy as np
import pytest
from ase import units
from ase.md.verlet import VelocityVerlet
from support.ipi import POTENTIAL, ffsocket, run_ipi
from support.processes import program, running, unique_name, wait_until, zmq_server
from support.systems import CU_EAM, copper, fixed, slab, write_config

from apserver_clients import Client
from apserver_clients.ase import APServerCalculator

pytestmark = pytest.mark.slow

FIX = "fix apserver all external pf/callback 1 1\n"
NATIVE = f"pair_style eam/alloy\npair_coeff * * {CU_EAM} Cu\nmass 1 63.546\n"
COLUMNS = ("pe", "etotal", "press", "pxy", "pxz", "pyz", "lx")
ROW = "print '" + " ".join(f"$({name}:%.15g)" for name in COLUMNS) + "' append rows\n"
ENERGY = 'print "$(pe:%.15g)" append rows\n'
CRYSTAL = """units metal
lattice fcc 3.62
region box prism 0 4 0 4 0 5 0.0 0.0 0.0
create_box 1 box
create_atoms 1 box
mass 1 63.546
group gone id 7 30
delete_atoms group gone compress no
displace_atoms all random 0.08 0.08 0.08 1 units box
change_box all xy final 0.3 xz final -0.2 yz final 0.4 remap units box
velocity all create 300 2 loop geom
"""
SLAB = "units metal\nread_data data\n"


def lammps_command(folder, script, server, *options, ranks=1):
    (folder / "in").write_text(script)
    launcher = [program("mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    ours = [program("apserver-lammps"), "--server", server.endpoint] if server else [program("lmp")]
    return [*launcher, *ours, "-in", "in", *options]


def lammps(folder, script, server, *options, ranks=1, status=0):
    command = lammps_command(folder, script, server, *options, ranks=ranks)
    (folder / "rows").unlink(missing_ok=True)
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert done.returncode == status, done.stdout[-1500:] + done.stderr
    assert "Traceback" not in done.stderr
    return done


def rows(folder):
    return np.loadtxt(folder / "rows")


@pytest.fixture
def folder(tmp_path, slab_atoms):
    ase.io.write(tmp_path / "data", slab_atoms, format="lammps-data", masses=True)
    return tmp_path


@pytest.fixture(scope="module")
def all_fast(tmp_path_factory):
    config = write_config(
        tmp_path_factory.mktemp("fast"), copper(2), offset=0, tail=fixed('species = "Cu"', 1)
    )
    with zmq_server(config, "--cores", 1) as server:
        yield server


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_all_fast_run_matches_native_eam(tmp_path, all_fast, ranks):
    stages = (
        f"fix a all nve\nrun 20\n{ROW}run 10\n{ROW}unfix a\n"
        f"fix a all npt temp 300 300 0.1 tri 0 0 0.2\nrun 30\n{ROW}unfix a\n"
        "fix a all nve\nfix b all indent 5 sphere 0.5 0.5 1.8 1.6 units box\n"
        f"fix_modify b energy yes\nrun 10\n{ROW}unfix b\nminimize 0 0 8 100\n{ROW}"
    )
    stages = "thermo_style custom step pe etotal press pxy pxz pyz\n" + stages
    lammps(tmp_path, CRYSTAL + NATIVE + stages, None, ranks=ranks)
    native = rows(tmp_path)
    lammps(tmp_path, CRYSTAL + FIX + stages, all_fast, ranks=ranks)
    np.testing.assert_allclose(
        rows(tmp_path)[:, [0, 1, 6]], native[:, [0, 1, 6]], rtol=0, atol=1e-7
    )
    np.testing.assert_allclose(rows(tmp_path)[:, 2:6], native[:, 2:6], rtol=0, atol=1e-4)  # bar


@pytest.mark.parametrize("ranks", [1, 2])
def test_lambda_and_energies_can_be_dumped_with_one_request_a_step(
    folder, server, slab_atoms, slab_potential, ranks
):
    script = (
        SLAB
        + FIX
        + (
            "compute e all pe/atom\nfix a all nve\n"
            "dump d all custom 10 dump id x y z f_apserver_lambda c_e\n"
            "dump_modify d sort id format float %.15g\nrun 10\n"
        )
    )
    done = lammps(folder, script, server, ranks=ranks)
    assert "pairs from the server's structure" in done.stderr
    assert server.log.read_text().rpartition("closed simulation")[2].split()[2] == "11"
    last = np.loadtxt((folder / "dump").read_text().splitlines()[-len(slab_atoms) :])
    expected = slab_potential.compute(last[:, 1:4], slab_atoms.cell)
    np.testing.assert_allclose(
        last[:, 4:], np.c_[expected.switching, expected.atom_energies], rtol=0, atol=1e-8
    )


def test_ipi_ase_and_lammps_take_the_same_twenty_steps(folder, config, slab_atoms):
    name = unique_name()
    with zmq_server(config, "--ipi", f"unix:{name}") as server:
        lammps(folder, SLAB + FIX + f"fix a all nve\nrun 20\n{ENERGY}", server)
        with APServerCalculator(server.endpoint) as slab_atoms.calc:
            start = slab_atoms.get_potential_energy()
            VelocityVerlet(slab_atoms, units.fs).run(20)
            change = slab_atoms.get_potential_energy() - start
        table = run_ipi(folder, ffsocket(name), steps=20, velocities="")
    # The programs' units of time and mass differ by up to 1e-7, and i-PI prints nine digits.
    assert change < -1
    assert rows(folder) - start == pytest.approx(change, rel=1e-6)
    assert table[-1, POTENTIAL] - table[0, POTENTIAL] == pytest.approx(change, abs=5e-6)


def test_a_restart_has_the_same_pairs_from_its_reference_file(tmp_path, server):
    atoms = slab()
    ase.io.write(
        tmp_path / "data",
        atoms[np.random.default_rng(0).permutation(len(atoms))],
        format="lammps-data",
        masses=True,
    )
    first = lammps(
        tmp_path,
        SLAB
        + FIX
        + f"velocity all create 900 1\nfix a all nve\nrun 60\n{ENERGY}write_restart state\n",
        server,
    )
    assert "kept in apserver-reference.extxyz" in first.stderr
    before, again = rows(tmp_path), f"read_restart state\n{FIX}run 0\n{ENERGY}"
    lammps(tmp_path, again, server)
    assert rows(tmp_path) == pytest.approx(before, abs=1e-9)
    lammps(tmp_path, again, server, "--reference", "new.extxyz")
    assert abs(rows(tmp_path) - before) > 1e-6


def test_loops_includes_and_conditions_run_as_in_lammps(tmp_path, all_fast):
    script = """variable a index 3.55 3.6 &
        3.65 3.7
    label again  # a comment with a dollar $
    clear
    include ${part}
    if "${a} > 3.67" then "jump SELF done" elif "${a} < 3.58" "print 0 append rows" &
        else 'print "1" append rows' "print 2 append rows"
    run 0
    print \"\"\"$(pe:%.12g)
    3\"\"\" append rows
    next a
    jump SELF again
    label done
    variable k loop 2
    label inner
    if "$k == 2" then "print 1$k append rows"
    next k
    jump in inner
    print 99 append rows
    """
    build = "units metal\nlattice fcc ${a}\nregion r block 0 3 0 3 0 3\n"
    build += "create_box 1 r\ncreate_atoms 1 box\nmass 1 63.546\n"
    results = []
    for model, server in ((NATIVE, None), (FIX, all_fast)):
        (tmp_path / "part").write_text(build + model)
        lammps(tmp_path, script, server, "-var", "part", "part")
        results.append(rows(tmp_path))
    assert len(results[0]) == 13
    np.testing.assert_allclose(results[1], results[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("script", "status", "message"),
    [
        (SLAB + "run 1\n", 2, "would have no forces"),
        (SLAB.replace("metal", "real") + FIX + "run 1\n", 2, "Use units metal"),
        (SLAB + FIX.replace("1 1", "5 5"), 2, "Write it as"),
        (SLAB + "mass 1 1.0\n" + FIX + "run 1\n", 2, "--elements"),
        (SLAB + "set atom 1*2 x 1 y 1 z 20\n" + FIX + "run 1\n", 2, "overlap"),
        (SLAB + FIX + "nonsense\n", 1, "Unknown command"),
    ],
)
def test_a_mistake_stops_the_run(folder, server, script, status, message):
    assert message in lammps(folder, script, server, status=status).stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_losing_the_server_stops_the_run(folder, config, ranks):
    with zmq_server(config) as server, Client(server.endpoint) as client:
        command = lammps_command(
            folder, SLAB + FIX + "fix a all nve\nrun 20000\n", server, "--timeout", "3", ranks=ranks
        )
        with running(command, folder / "out", cwd=folder) as run:
            wait_until(lambda: client.status()["simulations"][-1]["requests"] > 3)
            server.terminate()
            assert run.wait(60) != 0
    assert "no answer from" in run.log.read_text()
