import copy

import ase.io
import numpy as np
import pytest
from ase.calculators.mixing import LinearCombinationCalculator
from ase.filters import FrechetCellFilter
from ase.mep import NEB
from ase.optimize import LBFGS
from support.systems import copper, rattled, sheared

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
