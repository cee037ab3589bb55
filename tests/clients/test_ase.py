import numpy as np
import pytest
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from support.systems import copper, sheared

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


def test_other_elements_or_periodicity_are_refused_every_time(calculator, slab_atoms):
    slab_atoms.calc = calculator
    slab_atoms.get_forces()
    slab_atoms.symbols[4] = "Ni"
    for _ in range(2):
        with pytest.raises((ClientError, InputError), match="atom 4 is Ni"):
            slab_atoms.get_forces()
    slab_atoms.symbols[4], slab_atoms.pbc = "Cu", False
    with pytest.raises((ClientError, InputError), match="pbc is"):
        slab_atoms.get_forces()


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
def test_a_cell_filter_relaxes_an_own_reference(server):
    atoms = sheared(copper(3))
    with APServerCalculator(server.endpoint, reference=atoms) as atoms.calc:
        assert LBFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-4, steps=400)
    np.testing.assert_allclose(
        atoms.cell.cellpar(), [3 * 3.615] * 3 + [90] * 3, atol=2e-3
    )  # Mishin's a
