"""The time steps that a calibration chooses for r-RESPA."""

import json
from contextlib import closing

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.eam import EAM
from support.systems import CU_EAM, WHEEL, slab, stored, write_config

from apserver.ase import InProcessCalculator, Respa
from apserver.formats.structure import Structure
from apserver.models.registry import read_model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team
from apserver.setup.loading import load_system
from apserver.workflows.calibrate import time_steps
from apserver.workflows.calibrate.job import FittedBulk


def structure_of(atoms):
    return Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)


CRYSTAL = structure_of(bulk("Cu", a=3.615, cubic=True) * 3)


def test_the_shortest_period_is_that_of_the_highest_phonon():
    """In fcc it is the one at X, in which alternate (001) planes move against each other."""
    cube, move = bulk("Cu", a=3.615, cubic=True), 1e-3
    cube.positions[:, 2] += np.where(cube.positions[:, 2] > 0, move, -move)
    cube.calc = EAM(potential=str(CU_EAM))
    highest = (
        np.sqrt(cube.get_forces()[0, 2] / move / cube.get_masses()[0]) * units.fs / (2 * np.pi)
    )
    with closing(Team(1)) as team:
        model = Probe(read_model([CU_EAM], "fast"), ["Cu"], team)
        period = time_steps.shortest_period(model, CRYSTAL, np.random.default_rng(0))
    assert 1 / period == pytest.approx(highest, rel=0.03)


@pytest.mark.slow
def test_an_outer_step_that_drifts_is_shortened_in_a_piece_of_a_structure(tmp_path, monkeypatch):
    monkeypatch.setattr(time_steps, "LONGEST", 0.45)
    monkeypatch.setattr(time_steps, "PIECE", 1200)
    config = write_config(tmp_path, slab((7, 7, 7)), CU_EAM, WHEEL / "Cu_zhou.eam.alloy")
    crystal = FittedBulk("fcc", 12, 3.615, CRYSTAL, CRYSTAL, [CRYSTAL])
    with closing(load_system(config, 1)) as system:
        found = time_steps.time_steps_of(system, crystal, 300.0, np.random.default_rng(0))
    assert found.inner == 3 and 1 < found.inner_steps < 0.3 * found.period / found.inner
    assert found.drift is not None


@pytest.mark.slow
def test_the_chosen_steps_conserve_energy_in_a_longer_run(default_calibration):
    steps = json.loads((default_calibration / "calibration.json").read_text())["time_steps"]
    assert steps["inner_steps"] >= 4 and abs(steps["drift"]) < 2e-5
    atoms = stored(config := default_calibration / "apserver.toml")
    outer = steps["inner"] * steps["inner_steps"]
    given = atoms, outer * units.fs, steps["inner_steps"]
    with InProcessCalculator(config) as atoms.calc:
        bath = {"friction": 0.02 / units.fs, "rng": np.random.default_rng(0)}
        Respa(*given, temperature_K=300, **bath).run(50)
        energies = [atoms.get_total_energy() / len(atoms) for _ in Respa(*given).irun(500)]
    assert abs(np.polyfit(outer / 1000 * np.arange(501), energies, 1)[0]) < 1e-5
