import copy
from contextlib import ExitStack

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.calculators.mixing import LinearCombinationCalculator
from ase.filters import FrechetCellFilter
from ase.mep import NEB
from ase.optimize import LBFGS
from support.processes import zmq_server
from support.systems import copper, rattled, sheared, write_config

from apserver import InputError
from apserver.ase import InProcessCalculator
from apserver_clients import ClientError
from apserver_clients.ase import APServerCalculator


@pytest.fixture(params=["remote", "in process"])
def calculator(request, server, slab_config):
    remote = request.param == "remote"
    with (
        APServerCalculator(server.endpoint) if remote else InProcessCalculator(slab_config) as made
    ):
        yield made


def test_every_property_matches_the_library(calculator, slab_atoms, slab_potential):
    atoms = sheared(slab_atoms)
    atoms.calc, expected = calculator, slab_potential.compute(atoms.positions, atoms.cell)
    for found, value in (
        (atoms.get_potential_energy(), expected.energy),
        (atoms.get_potential_energy(force_consistent=True), expected.energy),
        (atoms.get_potential_energies(), expected.atom_energies),
        (atoms.get_forces(), expected.forces),
        (atoms.get_stress(voigt=False), -expected.virial / atoms.get_volume()),
        (calculator.results["lambda"], expected.switching),
    ):
        np.testing.assert_allclose(found, value, rtol=0, atol=1e-9)


def test_unknown_elements_or_other_periodicity_are_refused_every_time(calculator, slab_atoms):
    slab_atoms.calc = calculator
    slab_atoms.get_forces()
    slab_atoms.symbols[4] = "Ni"
    for _ in range(2):
        with pytest.raises((ClientError, InputError), match=r"\bNi\b"):
            slab_atoms.get_forces()
    slab_atoms.symbols[4], slab_atoms.pbc = "Cu", False
    with pytest.raises((ClientError, InputError), match="pbc is"):
        slab_atoms.get_forces()


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
@pytest.mark.slow
def test_a_cell_filter_relaxes_an_own_reference(server):
    atoms = sheared(copper(3))
    with APServerCalculator(server.endpoint, reference=atoms) as atoms.calc:
        assert LBFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-4, steps=400)
    np.testing.assert_allclose(
        atoms.cell.cellpar(), [3 * 3.615] * 3 + [90] * 3, atol=2e-3
    )  # Mishin's a


def test_ases_readers_of_results_get_the_forces(calculator, slab_atoms, slab_potential, tmp_path):
    atoms, expected = slab_atoms, slab_potential.compute(slab_atoms.positions, slab_atoms.cell)
    atoms.calc = calculator
    found = [
        atoms.get_properties(["energy", "forces"])["forces"],
        calculator.export_properties()["forces"],
        LinearCombinationCalculator([calculator], [2.0]).get_forces(atoms) / 2,
    ]
    for name in ("out.extxyz", "out.traj", "out.db", "out.json"):
        ase.io.write(tmp_path / name, atoms)
        found.append(ase.io.read(tmp_path / name).get_forces())
    for forces in found:  # extended XYZ has eight decimals
        np.testing.assert_allclose(forces, expected.forces, rtol=0, atol=1e-8)


def test_lambda_stays_among_the_results(calculator, slab_atoms):
    slab_atoms.calc = calculator
    slab_atoms.get_properties(["energy"])
    assert len(dict(calculator.results)["lambda"]) == len(slab_atoms)


def test_a_band_of_deep_copies_has_the_energies_of_its_images(server, slab_atoms, slab_potential):
    with APServerCalculator(server.endpoint) as slab_atoms.calc:
        images = [copy.deepcopy(slab_atoms) for _ in range(4)]
    images[-1].positions = rattled(slab_atoms, 0.05).positions
    band = NEB(images, method="improvedtangent", parallel=True)
    band.interpolate()
    band.get_forces()
    expected = [slab_potential.compute(each.positions, each.cell).energy for each in images]
    np.testing.assert_allclose(band.energies, expected, rtol=0, atol=1e-9)
    for image in images:
        image.calc.close()


@pytest.fixture(params=["remote", "in process"])
def calculator_for(request):
    with ExitStack() as stack:

        def make(config, **keys):
            if request.param == "in process":
                return stack.enter_context(InProcessCalculator(config, cores=1, **keys))
            endpoint = stack.enter_context(zmq_server(config, "--cores", 1)).endpoint
            return stack.enter_context(APServerCalculator(endpoint, **keys))

        yield make


@pytest.mark.slow
def test_one_calculator_takes_any_atoms_if_no_reference_is_needed(
    calculator_for, default_calibration
):
    calculator, energies = calculator_for(default_calibration / "apserver.toml"), []
    cell, film = bulk("Cu", a=3.631), fcc111("Cu", (2, 2, 12), 3.631, 8.0)
    for atoms in cell, cell * (3, 4, 2), film, Atoms("Cu2", [[0, 0, 0], [2.3, 0, 0]]), cell:
        energies.append(calculator.get_potential_energy(atoms) / len(atoms))
    assert energies[0] == pytest.approx(energies[1], abs=1e-9) and energies[0] == energies[4]
    assert energies[0] + 0.02 < energies[2] < energies[0] + 0.2 < energies[3]


def test_other_atoms_need_their_reference_where_the_energy_has_one(
    calculator_for, config, tmp_path
):
    atoms = copper((4, 2, 2))
    with pytest.raises((ClientError, InputError), match="reference="):
        calculator_for(config).get_forces(atoms)
    with InProcessCalculator(write_config(tmp_path / "own", atoms), only="fast") as own:
        expected = own.get_forces(atoms)
    found = calculator_for(config, reference=atoms).get_forces(atoms)
    np.testing.assert_allclose(found, expected, atol=1e-7)
