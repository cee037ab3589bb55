"""r-RESPA under ASE, LAMMPS and i-PI, whose integrators are held to each other."""

import re

import ase.io
import numpy as np
import pytest
from ase import units
from ase.constraints import FixAtoms, Hookean
from ase.md.verlet import VelocityVerlet
from support.ipi import CONSERVED, POTENTIAL, ffsocket, run_ipi
from support.processes import serving, unique_name, zmq_server
from support.systems import CU_EAM, WHEEL, slab, stored, write_config

import apserver
from apserver.accuracy import outer_steps
from apserver.ase import InProcessCalculator, Respa
from apserver_clients import Client, ServerError
from apserver_clients.ase import APServerCalculator

OUTER, INNER, STEPS = 8.0, 4, 12  # fs, and counts
PARTS = """pair_style hybrid/overlay apserver only {} apserver only {}
pair_coeff * * apserver 1 Cu
pair_coeff * * apserver 2 Cu
"""
MEASURES = """compute lambda all apserver/lambda
compute energy all pe/atom
compute stress all stress/atom NULL virial
compute sums all reduce sum c_lambda c_energy c_stress[1]
compute virial all pressure NULL virial
thermo_style custom step pe c_virial[1] c_sums[*]
"""
SHOWN = "pe", "c_virial[1]*vol", "c_sums[1]", "c_sums[2]", "c_sums[3]"
SHOW = "".join(f'print "RESULT $({each}:%.17g)"\n' for each in SHOWN)
BAR = 1.6021765e6  # in an eV/Å³, as LAMMPS has it


@pytest.fixture
def config(tmp_path):
    """A second EAM stands in for ACE."""
    config = write_config(tmp_path, slab((4, 4, 7)), CU_EAM, WHEEL / "Cu_zhou.eam.alloy")
    ase.io.write(tmp_path / "data", stored(config), format="lammps-data")
    return config


def after_respa(config, calculator=None, mass=63.546):
    atoms = stored(config)
    atoms.set_masses(np.full(len(atoms), mass))
    with calculator or InProcessCalculator(config) as atoms.calc:
        Respa(atoms, OUTER * units.fs, INNER).run(STEPS)
    return atoms


def test_one_inner_step_is_velocity_verlet_also_with_constraints(config):
    ends = []
    for dynamics in VelocityVerlet, lambda atoms, step: Respa(atoms, step, 1):
        atoms = stored(config)
        atoms.constraints = [FixAtoms(range(9)), Hookean(20, 21, k=1.0, rt=1.0)]
        with InProcessCalculator(config) as atoms.calc:
            dynamics(atoms, 2 * units.fs).run(10)
            ends.append(np.append(atoms.positions, atoms.get_total_energy()))
    np.testing.assert_allclose(*ends, rtol=0, atol=1e-9)


def test_the_error_of_the_energy_is_of_second_order_and_the_mix_is_evaluated_once(config):
    swings = []
    with InProcessCalculator(config) as calculator:
        for outer, steps in (8, 20), (4, 40):
            atoms, audit = stored(config), calculator._potential._system.run.audit
            atoms.calc, before = calculator, audit.requests
            run = Respa(atoms, outer * units.fs, 4).irun(steps)
            swings.append(np.ptp([atoms.get_total_energy() for _ in run]))
            assert audit.requests - before == steps + 1
        kept = dict(calculator.results)
        calculator.reset()
        atoms.get_stress()
        for name, value in kept.items():
            np.testing.assert_allclose(value, calculator.results[name], rtol=0, atol=1e-9)
    assert 3 < swings[0] / swings[1] < 5


def test_atoms_that_are_moved_between_steps_get_their_own_forces(config):
    one, other = stored(config), stored(config)
    with InProcessCalculator(config) as one.calc, InProcessCalculator(config) as other.calc:
        (dynamics := Respa(one, OUTER * units.fs, INNER)).run(1)
        one.rattle(0.02)
        one.get_forces()
        other.positions = one.positions
        other.set_momenta(one.get_momenta())
        dynamics.run(1)
        Respa(other, OUTER * units.fs, INNER).run(1)
    np.testing.assert_allclose(one.positions, other.positions, rtol=0, atol=1e-12)


def test_the_thermostat_holds_its_temperature(config):
    atoms, bath = stored(config), {"friction": 0.05 / units.fs, "rng": np.random.default_rng(0)}
    with InProcessCalculator(config) as atoms.calc:
        run = Respa(atoms, 10 * units.fs, 2, temperature_K=500, **bath).irun(80)
        kelvins = [atoms.get_temperature() for _ in run]
    assert np.mean(kelvins[30:]) == pytest.approx(500, rel=0.04)


def test_bad_arguments_are_named(config):
    atoms = stored(config)
    with pytest.raises(TypeError, match=r"atoms\.calc is None"):
        Respa(atoms, 1.0, 4)
    with InProcessCalculator(config) as atoms.calc:
        with pytest.raises(ValueError, match=r"inner_steps is 2\.5"):
            Respa(atoms, 1.0, 2.5)
        with pytest.raises(ValueError, match="temperature_K is -1"):
            Respa(atoms, 1.0, 2, temperature_K=-1)


def test_a_server_gives_the_same_run_and_shows_the_mix(config, tmp_path):
    watched = "--snapshots", tmp_path / "frames", "--snapshot-every", 4
    with zmq_server(config, *watched) as server, Client(server.endpoint) as client:
        calculator = APServerCalculator(server.endpoint)
        calculator.close, close = lambda: None, calculator.close
        remote = after_respa(config, calculator)
        shown = client.status()["simulations"][1]
        close()
        with pytest.raises(ServerError, match="only is 'slow'"):
            client.compute(remote.positions, remote.cell, only="slow")
    np.testing.assert_array_equal(remote.positions, after_respa(config).positions)
    assert shown["requests"] == STEPS + 2 and 0 < shown["precise_share"] < 1
    frame = ase.io.read(next((tmp_path / "frames").iterdir()))
    stored_energy = frame.get_potential_energy()
    with InProcessCalculator(config) as frame.calc:
        assert stored_energy == pytest.approx(frame.get_potential_energy(), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("order", [("fast", "correction"), ("correction", "fast")])
def test_lammps_takes_the_same_path_and_prints_the_mix(run_lammps, tmp_path, config, ranks, order):
    levels = "1 2" if order[0] == "fast" else "2 1"
    again = PARTS.format(*order) + MEASURES + f"run_style respa 2 {INNER} hybrid {levels}\n"
    again += f"mass 1 63.546\ntimestep {OUTER / 1000}\nfix move all nve\nrun {STEPS // 2}\n"
    script = f"units metal\nread_data data\n{again}write_restart half\nclear\nread_restart half\n"
    script += f"{again}{SHOW}run_style verlet\nrun 0\n{SHOW}"
    done = run_lammps(tmp_path, script, "--config", config, ranks=ranks)
    atoms = after_respa(config)
    found = atoms.calc.results
    virial = -found["stress"][0] * atoms.get_volume() * BAR
    expected = [found["energy"], virial, found["lambda"].sum(), found["energy"], -virial]
    np.testing.assert_allclose(done.results, expected * 2, rtol=1e-6)
    assert re.findall("the reference is (.*)", done.stdout)[1] == "that of the earlier run"


@pytest.mark.slow
def test_the_keyword_only_gives_one_model_and_names_a_wrong_one(run_lammps, tmp_path, config):
    script = "units metal\nread_data data\npair_style apserver {}\npair_coeff * * Cu\nrun 0\n"
    script += 'print "RESULT $(pe:%.17g)"\n'
    by_keyword = run_lammps(tmp_path, script.format("only precise"), "--config", config)
    by_option = run_lammps(tmp_path, script.format(""), "--config", config, "--only", "precise")
    assert by_keyword.results == by_option.results != []
    wrong = run_lammps(tmp_path, script.format("only slow"), "--config", config, status=1)
    assert "only is 'slow'. Give fast, precise or correction." in wrong.text


@pytest.mark.slow
@pytest.mark.parametrize("beads", [1, 2])
def test_ipi_takes_the_same_path_with_both_parts_from_one_server(config, beads):
    names = {"correction": unique_name(), "fast": unique_name()}
    sockets = "".join(
        ffsocket(address, inner=f"<parameters>{{only: {part}}}</parameters>", name=part)
        for part, address in names.items()
    )
    forces = "".join(
        f'<force forcefield="{part}"><mts_weights>{weights}</mts_weights></force>'
        for part, weights in (("correction", [1, 0]), ("fast", [0, 1]))
    )
    settings = {"velocities": "", "forces": forces, "dynamics": f"<nmts>[1, {INNER}]</nmts>"}
    addresses = [word for address in names.values() for word in ("--ipi", f"unix:{address}")]
    with serving(config, *addresses, "--once") as server:
        table = run_ipi(
            config.parent, sockets, steps=STEPS, timestep=OUTER, beads=beads, **settings
        )
        assert server.wait(30) == 0
    assert table[-1, POTENTIAL] == pytest.approx(after_respa(config).calc.results["energy"], 1e-6)
    assert np.ptp(table[:, CONSERVED]) < 0.03 * np.ptp(table[:, POTENTIAL])


def audited(config, atoms, outer, inner, steps, **bath):
    with InProcessCalculator(config) as atoms.calc:
        Respa(atoms, outer * units.fs, inner, **bath).run(steps)
        warnings = atoms.calc._potential._system.run.audit.warnings
    return [each for each in warnings if "correction" in each]


@pytest.fixture
def heats(monkeypatch):
    found, heat = [], outer_steps._heat
    monkeypatch.setattr(outer_steps, "_heat", lambda *a: found.append(heat(*a)) or found[-1])
    return found


def test_the_heat_that_the_audit_adds_up_is_the_rise_of_the_energy(config, heats):
    """At each end they differ by h² F·(F/8 + F_fast/4k)/m, which cancels from step to step."""
    atoms, outer, energies = after_respa(config), 20 * units.fs, []
    heats.clear()
    with InProcessCalculator(config) as atoms.calc:
        for _ in (dynamics := Respa(atoms, outer, 40)).irun(8):
            fast, correction = dynamics._parts
            passing = outer**2 * np.vdot(correction, correction / 8 + fast / 160) / 63.546
            energies.append(atoms.get_total_energy() - passing)
    rises = np.diff(energies)
    np.testing.assert_allclose(heats, rises, rtol=0, atol=0.01 * np.abs(rises).max())


def test_neither_a_changing_cell_nor_wrapping_counts_as_heat(config, heats):
    atoms, energies = stored(config), []
    moves = np.random.default_rng(0).normal(0, 1e-3, (len(atoms), 3))
    with apserver.load(config) as potential:
        for step in range(13):
            atoms.positions += moves
            atoms.set_cell(1.0003 * atoms.cell[:], scale_atoms=True)
            place = atoms.get_positions(wrap=bool(step % 2)), atoms.cell
            potential.compute(*place, only="fast")
            if step % 3 == 0:
                energies.append(potential.compute(*place, only="correction").energy)
    assert len(heats) == 4 and np.abs(heats).max() < 0.01 * np.abs(np.diff(energies)).min()


def test_the_audit_warns_of_a_long_outer_step_even_under_a_thermostat(config):
    bath = {"temperature_K": 300, "friction": 0.005 / units.fs, "rng": np.random.default_rng(0)}
    assert audited(config, stored(config), 12, 3, 60, **bath) == []
    warning, *_ = audited(config, stored(config), 64, 16, 25, **bath)
    assert "no longer slow beside the outer step of 16" in warning


def test_the_audit_warns_of_a_cascade(config):
    atoms = stored(config)
    velocities = np.zeros((len(atoms), 3))
    velocities[3] = np.sqrt(2 * 200 / 63.5) * np.array([0.7, 0.0, 0.7])  # 200 eV, at a neighbour
    atoms.set_velocities(velocities)
    warning, *_ = audited(config, atoms, 1.0, 4, 10)
    assert "no longer small" in warning and warning.endswith("Use one time step.")
