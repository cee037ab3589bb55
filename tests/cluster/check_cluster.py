"""Debian's Open MPI, and two network namespaces that stand for nodes. `make cluster-test` runs it.

It needs root, the Debian packages openmpi-bin and iproute2, and micromamba. $APSERVER_TEST_CONDA
names a folder in which conda-forge's LAMMPS is kept between runs.
"""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import ase.io
import numpy as np
import pytest
from support.processes import program, wait_until, zmq_server
from support.systems import mixes_unfitted_models, rattled, slab, stored, write_config

import apserver
from apserver_clients import Client

pytestmark = mixes_unfitted_models
OPEN_MPI = "/usr/bin/mpiexec.openmpi", "--allow-run-as-root", "--oversubscribe"
ROOT = Path(__file__).parents[2]
ADDRESSES = "10.231.0.1", "10.231.0.2"


@pytest.fixture
def large(tmp_path):
    return write_config(tmp_path, slab((8, 8, 7)))


@pytest.fixture
def nodes(tmp_path):
    """Yield MPICH's launcher for two nodes, and their namespaces. Only a veth pair joins them."""
    names = [f"ap{os.urandom(3).hex()}" for _ in ADDRESSES]

    def ip(*words):
        subprocess.run(["ip", *words], check=True)

    with ExitStack() as stack:
        for name in names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("-n", names[0], "link", "add", "wire", "type", "veth", "peer", "wire", "netns", names[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/30", "dev", "wire")
            for device in "wire", "lo":
                ip("-n", name, "link", "set", device, "up")
        for name in names:
            wait_until(lambda name=name: wire_of(name, "operstate") == "up")
        # In place of ssh: each node has its own network, host name and shared memory.
        (enter := tmp_path / "enter").write_text(
            '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nhost=$1; shift\n'
            f'[ "$host" = {ADDRESSES[0]} ] && name={names[0]} || name={names[1]}\n'
            "exec ip netns exec $name unshare --uts --mount sh -c "
            '"hostname $name; mount -t tmpfs none /dev/shm; $*"\n'
        )
        enter.chmod(0o755)
        launcher = "ip", "netns", "exec", names[0], program("mpiexec"), "-iface", "wire"
        launcher += "-launcher", "ssh", "-launcher-exec", enter, "-hosts", ",".join(ADDRESSES)
        yield (*launcher, "-genv", "FI_PROVIDER", "tcp", "-genv", "UCX_TLS", "tcp,self"), names


def compare_with_one_process(config, launcher):
    atoms = stored(config)
    with (
        apserver.load(config, cores=1) as alone,
        zmq_server(config, "--pool", "mpi", launcher=launcher) as server,
        Client(server.endpoint) as client,
    ):
        for seed in range(3):
            request = rattled(atoms, 0.03, seed).positions, atoms.cell[:]
            found, expected = client.compute(*request), alone.compute(*request)
            assert np.abs(found.forces - expected.forces).max() < 1e-10
            for key in "energy", "virial":
                error = np.abs(getattr(found, key) - getattr(expected, key)).max()
                assert error / len(atoms) < 1e-12
    return server.log.read_text()


def wire_of(node, entry):
    command = "ip", "netns", "exec", node, "cat", f"/sys/class/net/wire/{entry}"
    return subprocess.check_output(command, text=True).strip()


def bytes_received_by(node):
    return int(wire_of(node, "statistics/rx_bytes"))


def test_open_mpi_is_found_although_the_mpich_wheel_is_installed(large):
    log = compare_with_one_process(large, (*OPEN_MPI, "-n", 3))
    assert "MPI library: Open MPI" in log and "MPI: ranks 3" in log


def test_the_wheels_launcher_warns_of_the_machines_own_mpi(large):
    log = compare_with_one_process(large, (program("mpiexec"), "-n", 2))
    assert "MPI is that of the mpich wheel, and not this machine's own (/usr/bin/mpiexec)" in log


def test_a_killed_rank_ends_an_open_mpi_job(large):
    with (
        zmq_server(large, "--pool", "mpi", launcher=(*OPEN_MPI, "-n", 3)) as server,
        Client(server.endpoint) as client,
    ):
        os.kill(client.status()["workers"][1]["pid"], 9)
        assert server.wait(60) != 0
    assert "rank 2" in server.log.read_text()


def test_a_server_on_two_nodes(large, nodes):
    launcher, names = nodes
    assert "MPI: ranks 4, nodes 2" in compare_with_one_process(large, (*launcher, "-n", 4))
    assert bytes_received_by(names[1]) > 200_000


def test_lammps_on_two_nodes(large, nodes, tmp_path):
    (launcher, names), atoms = nodes, stored(large)
    ase.io.write(tmp_path / "data", atoms, format="lammps-data")
    (tmp_path / "in").write_text(
        "units metal\nread_data data\npair_style apserver\npair_coeff * * Cu\nrun 0\n"
        'print "RESULT $(pe:%.15g)"\n'
    )
    command = *launcher, "-n", "2", program("apserver-lammps"), "-in", "in", "--config", large
    output = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=200)
    with apserver.load(large, cores=1) as alone:
        expected = alone.compute(atoms.positions, atoms.cell).energy
    assert float(output.partition("RESULT")[2].split()[0]) == pytest.approx(expected, abs=1e-9)
    assert bytes_received_by(names[1]) > 50_000


OVER_TWO_GIGABYTES = """
import numpy as np
from apserver.parallel.mpi.ranks import join_job
from apserver.parallel.scatter import Scatter
from apserver.runtime.team import Team

ranks, count = join_job(), 95_000_000
scatter = Scatter(np.array([0, 0, count]), np.arange(count * ranks.is_first, dtype=np.int32))
whole = np.arange(3.0 * count * ranks.is_first).reshape(-1, 3)
own = scatter.send(ranks, Team(), whole)
assert ranks.is_first or own.nbytes > 2**31
own += 1.0
for back in scatter.gather(ranks, Team(), [own])[: ranks.is_first]:
    back -= whole
    assert back.min() == back.max() == 1.0
    print("came back")
"""


@pytest.mark.parametrize("launcher", [OPEN_MPI, (program("mpiexec"),)], ids=["Open MPI", "MPICH"])
def test_one_rank_gets_and_returns_over_two_gigabytes(launcher):
    command = *launcher, "-n", "2", sys.executable, "-c", OVER_TWO_GIGABYTES
    assert "came back" in subprocess.check_output(command, text=True, timeout=300)


@pytest.fixture(scope="module")
def conda(tmp_path_factory):
    """conda-forge's LAMMPS stands for a cluster's: it has Open MPI, PYTHON and no headers."""
    prefix = Path(os.environ.get("APSERVER_TEST_CONDA") or tmp_path_factory.mktemp("conda") / "env")
    if not prefix.exists():
        packages = "lammps=*=cpu*openmpi*", "mpi4py", "python=3.11", "pip"
        create = "micromamba", "create", "-qy", "-p", prefix, "-c", "conda-forge", *packages
        subprocess.run(create, check=True)
    return prefix / "bin"


@pytest.fixture(scope="module")
def on_conda(conda):
    """Return our command there. The mpich wheel is installed too, and must stay unused."""
    own = conda.parent / "apserver"
    subprocess.run([conda / "python", "-m", "venv", "--system-site-packages", own], check=True)
    subprocess.run([own / "bin/pip", "install", "-qe", ROOT, "mpich"], check=True)
    return own / "bin/apserver-lammps"


@pytest.fixture
def energy_in(large, tmp_path):
    """Return a function that runs an input by a command, and compares its energy."""
    ase.io.write(tmp_path / "data", atoms := stored(large), format="lammps-data")
    with apserver.load(large, cores=1) as alone:
        expected = alone.compute(atoms.positions, atoms.cell).energy

    def check(*command, before="", endpoint=""):
        (tmp_path / "in").write_text(
            f"{before}units metal\nread_data data\npair_style apserver {endpoint}\n"
            'pair_coeff * * Cu\nrun 0\nprint "RESULT $(pe:%.15g)"\n'
        )
        output = subprocess.check_output(
            [*command, "-in", "in"], cwd=tmp_path, text=True, timeout=500
        )
        assert float(output.partition("RESULT")[2].split()[0]) == pytest.approx(expected, abs=1e-9)

    return check


@pytest.mark.parametrize("ranks", [1, 2])
def test_apserver_lammps_runs_a_clusters_own_lammps(conda, on_conda, large, energy_in, ranks):
    launcher = conda / "mpirun", *OPEN_MPI[1:], "-n", str(ranks)
    energy_in(*launcher, on_conda, "--config", large)


def test_the_plugin_is_built_for_a_clusters_own_lmp(conda, large, energy_in):
    build = program("apserver-lammps"), "--build-plugin", conda / "lmp"
    load = f"plugin load {subprocess.check_output(build, text=True)}"
    with zmq_server(large) as server:
        launcher = conda / "mpirun", *OPEN_MPI[1:], "-n", "2"
        energy_in(*launcher, conda / "lmp", before=load, endpoint=server.endpoint)


def test_under_pmix_without_open_mpis_variables_the_server_finds_its_ranks(large):
    """That is how `srun --mpi=pmix` starts it."""
    launcher = *OPEN_MPI, "-n", 2, "env", "-u", "OMPI_COMM_WORLD_SIZE"
    assert "MPI: ranks 2" in compare_with_one_process(large, launcher)
