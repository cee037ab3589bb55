"""The brief runs that a calibration leaves, with the real LAMMPS, i-PI and ASE."""

import os
import subprocess
import sysconfig

import numpy as np
import pytest
from support.systems import CU_EAM, WHEEL, rotation, sheared, slab, stored, write_config

import apserver
from apserver.formats.structure import read_structure
from apserver.workflows.calibrate.report import TimeSteps
from apserver.workflows.calibrate.starters import write_starters


@pytest.mark.slow
@pytest.mark.parametrize("respa", [None, TimeSteps(130.0, 0.5, 3, None)], ids=["plain", "respa"])
def test_each_command_runs_an_awkward_structure_from_its_energy(tmp_path, respa):
    """The cell is oblique, turned and left-handed, and has no vector along its open direction."""
    atoms = sheared(slab())
    atoms.set_cell(atoms.cell[[1, 0, 2]] * [[1], [1], [0]])
    atoms.pbc, turn = (True, True, False), rotation()
    atoms.positions, atoms.cell = atoms.positions @ turn, atoms.cell[:] @ turn
    folder = tmp_path / "a run"
    config = write_config(folder, atoms, CU_EAM, WHEEL / "Cu_zhou.eam.alloy")
    structure = read_structure(folder / "structure.extxyz")
    commands = write_starters(folder, structure, 300.0, 200, respa)[3 * bool(respa) :]
    with apserver.load(config, cores=1) as potential:
        energy = potential.compute(stored(config).positions, stored(config).cell).energy

    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    environment = os.environ | {"PATH": path}
    of_lammps, _, of_ase = (
        subprocess.check_output(
            f"{command} && wait", shell=True, cwd=folder, env=environment, text=True, timeout=200
        )
        for command in commands
    )
    thermo = np.loadtxt(of_lammps.partition("c_mean_lambda \n")[2].splitlines()[:11])
    assert thermo[0, 2] == pytest.approx(energy, abs=1e-5)
    assert 0 < thermo[-1, 5] < 1
    kinetic = 1.5 * len(atoms) * 300 * 8.617e-5
    of_ipi = np.loadtxt(folder / ("respa.out" if respa else "run.out"))[:, 2]
    for totals in thermo[:, 3], of_ipi, np.loadtxt(of_ase.splitlines()[1:])[:, 1]:
        assert len(totals) == 11
        assert totals[0] - energy == pytest.approx(kinetic, rel=0.2)
        assert np.ptp(totals) < 1e-4 * len(atoms)


def test_a_users_own_input_is_neither_replaced_nor_advertised(tmp_path):
    write_config(draft := tmp_path / "draft", slab())
    (tmp_path / "start.data").write_text("mine")
    (tmp_path / "input.xml").write_text("mine")
    commands = write_starters(draft, read_structure(draft / "structure.extxyz"), 300.0, 200)
    assert commands == ["python run_ase.py"]
    assert not (draft / "in.lammps").exists()
