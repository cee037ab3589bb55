"""Real i-PI and ASE against `apserver serve`."""

import re
import signal

import numpy as np
import pytest
from ase.calculators.socketio import SocketIOCalculator
from support.ipi import CONSERVED, POTENTIAL, VIRIAL, VOLUME, ffsocket, ipi_running, run_ipi
from support.processes import free_port, serving, unique_name, wait_for_log, wait_until
from support.systems import copper, rotation, write_config

THERMOSTAT = '<thermostat mode="{}"><tau units="femtosecond">100</tau></thermostat>'
BAROSTAT = '<barostat mode="flexible"><tau units="femtosecond">100</tau></barostat>'


@pytest.mark.slow
def test_nve_conserves_energy_to_second_order_in_the_step(config, slab_atoms, slab_potential):
    name = unique_name()
    with serving(config, "--ipi", f"unix:{name}") as server:
        wait_for_log(server, "waiting for i-PI")
        coarse = run_ipi(config.parent, ffsocket(name), "coarse", steps=300)
        fine = run_ipi(config.parent, ffsocket(name), "fine", steps=600, timestep=0.5)
        wait_for_log(server, "precise share", 2)
    assert server.returncode == 0
    assert np.ptp(coarse[:, CONSERVED]) / len(slab_atoms) < 2e-5
    assert 3 < coarse[:, CONSERVED].std() / fine[:, CONSERVED].std() < 5
    expected = slab_potential.compute(slab_atoms.positions, slab_atoms.cell[:])
    # i-PI's unit constants are 1e-7 from CODATA's.
    assert coarse[0, POTENTIAL] == pytest.approx(expected.energy, rel=3e-7)
    components = expected.virial[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    np.testing.assert_allclose(coarse[0, VIRIAL:] * slab_atoms.get_volume(), components, atol=1e-4)


@pytest.mark.slow
def test_npt_over_tcp_conserves_its_quantity_while_the_cell_changes(tmp_path):
    atoms = copper(4)
    del atoms[[0, 1, 2]]
    port = free_port()
    with serving(
        write_config(tmp_path, atoms, d_lo=0.5), "--ipi", f"localhost:{port}", "--once"
    ) as server:
        socket = ffsocket("localhost", "inet", f"<port>{port}</port>")
        table = run_ipi(
            tmp_path,
            socket,
            steps=150,
            mode="npt",
            dynamics=BAROSTAT + THERMOSTAT.format("langevin"),
        )
        assert server.wait(30) == 0
    assert " 0 mixed" not in server.log.read_text()
    assert np.ptp(table[:, VOLUME]) / table[0, VOLUME] > 1e-3
    assert np.ptp(table[:, CONSERVED]) / len(atoms) < 5e-5


@pytest.mark.slow
def test_four_beads_give_one_trajectory_however_they_are_sent(config, slab_atoms):
    name = unique_name()
    ways = {
        "plain": ffsocket(name),
        "wrapped": ffsocket(name, attributes='pbc="true"'),
        "unconsolidated": ffsocket(
            name, inner="<consolidate_messages>false</consolidate_messages>"
        ),
        "batches": ffsocket(name, inner="<batch_size>3</batch_size>"),
        "shared memory": ffsocket(f"{name}m", "shm"),
        "shared batches": ffsocket(f"{name}m", "shm", "<batch_size>3</batch_size>"),
        "accents": ffsocket(name, inner="<parameters>{name: Jülich Å}</parameters>"),
    }
    settings = {
        "steps": 30,
        "beads": 4,
        "timestep": 0.5,
        "mode": "nvt",
        "dynamics": THERMOSTAT.format("pile_l"),
    }
    with serving(config, "--ipi", f"unix:{name}", "--ipi", f"shm:{name}m"):
        plain, *others = (
            run_ipi(config.parent, socket, way, **settings) for way, socket in ways.items()
        )
    assert np.ptp(plain[:, CONSERVED]) / len(slab_atoms) < 2e-5
    for other in others:
        np.testing.assert_allclose(other[:, POTENTIAL], plain[:, POTENTIAL], rtol=1e-8)


def test_ase_gets_the_right_answer_in_a_rotated_cell(config, slab_atoms, slab_potential):
    name = unique_name()
    slab_atoms.set_cell(slab_atoms.cell[:] @ rotation(), scale_atoms=True)
    expected = slab_potential.compute(slab_atoms.positions, slab_atoms.cell[:])
    with serving(config, "--ipi", f"unix:{name}", "--once") as server:
        with SocketIOCalculator(unixsocket=name, timeout=120) as slab_atoms.calc:
            assert slab_atoms.get_potential_energy() == pytest.approx(expected.energy, rel=1e-7)
            np.testing.assert_allclose(slab_atoms.get_forces(), expected.forces, rtol=0, atol=1e-6)
            virial = -slab_atoms.get_stress(voigt=False) * slab_atoms.get_volume()
            np.testing.assert_allclose(virial, expected.virial, rtol=0, atol=1e-4)
        assert server.wait(30) == 0


@pytest.mark.slow
def test_a_wrong_atom_count_ends_both_programs(config):
    name = unique_name()
    other = write_config(config.parent / "other", copper(12))
    socket = ffsocket(name, inner="<exit_on_disconnect>true</exit_on_disconnect>")
    with (
        serving(config, "--ipi", f"unix:{name}") as server,
        ipi_running(other.parent, socket) as ipi,
    ):
        assert server.wait(120) == 2
        ipi.wait(60)
    assert "has 6912 atoms, but the structure has 252" in server.log.read_text()
    assert "Traceback" not in server.log.read_text()


@pytest.mark.slow
def test_after_sigterm_another_server_finishes_the_same_run(config):
    name, output = unique_name(), config.parent / "run.out"
    with ipi_running(config.parent, ffsocket(name), steps=400) as ipi:
        with serving(config, "--ipi", f"unix:{name}") as first:
            wait_until(lambda: output.exists() and output.read_text().count("\n") > 20)
            first.send_signal(signal.SIGTERM)
            assert first.wait(30) == 0
        assert ipi.poll() is None
        with serving(config, "--ipi", f"unix:{name}"):
            assert ipi.wait(120) == 0
            whole = run_ipi(config.parent, ffsocket(name), "whole", steps=400)
    np.testing.assert_allclose(np.loadtxt(output)[:, POTENTIAL], whole[:, POTENTIAL], rtol=1e-8)


@pytest.mark.slow
def test_servers_and_connections_share_a_run_under_a_prefix(config, slab_atoms, slab_potential):
    prefix = f"/tmp/{unique_name()}_"
    options = "--ipi-prefix", prefix, "--ipi", "unix:a", "--cores", 1, "--once"
    socket = ffsocket("a", inner="<parameters>{lambda: true}</parameters>")
    outputs = "".join(
        f'<trajectory filename="{key}" stride="50" bead="0" extra_type="{key}">extras</trajectory>'
        for key in ("lambda", "precise")
    )
    with (
        serving(config, *options, "--ipi", "unix:a") as double,
        serving(config, *options) as single,
    ):
        wait_for_log(double, "waiting for i-PI")
        wait_for_log(single, "waiting for i-PI")
        table = run_ipi(
            config.parent,
            socket,
            steps=100,
            beads=4,
            timestep=0.5,
            outputs=outputs,
            options=["-S", prefix],
        )
        assert (double.wait(30), single.wait(30)) == (0, 0)
    logs = double.log.read_text() + single.log.read_text()
    shares = [int(count) for count in re.findall(r"ended after (\d+) requests", logs)]
    assert (len(shares), sum(shares)) == (3, 404)
    assert min(shares) > 0
    assert np.ptp(table[:, CONSERVED]) / len(slab_atoms) < 2e-5
    expected = slab_potential.compute(slab_atoms.positions, slab_atoms.cell[:]).switching
    np.testing.assert_allclose(np.loadtxt(config.parent / "run.lambda_0")[0], expected, atol=1e-6)
    assert np.loadtxt(config.parent / "run.precise_0")[0] == (expected == 0).sum()
