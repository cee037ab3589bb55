"""Further structures on one set-up, as a server's clients open them."""

import gc
import tracemalloc
import weakref
from contextlib import closing

import numpy as np
import pytest
from support.made_up import write_alloy_ace
from support.systems import WHEEL, copper, write_config

from apserver import InputError
from apserver.formats.structure import Structure
from apserver.setup.loading import load_system
from apserver.setup.request import Request


def opened(system, atoms):
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    return system.open(structure, [])


@pytest.fixture(scope="module")
def system(slab_config):
    with closing(load_system(slab_config, 1)) as system:
        yield system


def test_an_auto_offset_is_that_of_the_servers_own_structure(system):
    atoms = copper(3, 0)
    squeezed = atoms.copy()
    squeezed.set_cell(0.98 * atoms.cell, scale_atoms=True)
    potentials = [opened(system, each) for each in (atoms, squeezed)]
    energies = [each.compute(Request(atoms.positions, atoms.cell[:])).energy for each in potentials]
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)
    assert potentials[1].mixture.offsets == system.mixture.offsets != 0


def test_the_auto_offset_of_a_new_element_does_not_depend_on_who_asked_first(tmp_path):
    nickel, dilute, rich = copper(3), copper(3), copper(2)
    nickel.symbols, dilute.symbols, rich.symbols = "Ni108", "AlNi107", "Al16Ni16"
    models = WHEEL / "NiAlH_jea.eam.fs", write_alloy_ace(tmp_path / "alloy.yace")
    config, found = write_config(tmp_path, nickel, *models), []
    for order in (dilute, rich), (rich, dilute):
        with closing(load_system(config, 1)) as system:
            found += [opened(system, atoms).mixture.offsets for atoms in order]
    np.testing.assert_allclose(found, [found[0]] * 4, rtol=0, atol=1e-12)
    with closing(load_system(write_config(tmp_path, dilute, *models), 1)) as system:
        assert system.mixture.offsets[0] == pytest.approx(found[0][0], abs=1e-9)  # the same site


def test_a_closed_simulation_is_freed_at_once(system):
    atoms = copper(3)
    gc.disable()
    try:
        other = opened(system, atoms)
        other.compute(Request(atoms.positions, atoms.cell[:]))
        remains = [weakref.ref(each) for each in (other.mixture, other.structure.positions)]
        del other
        assert [each() for each in remains] == [None, None]
    finally:
        gc.enable()


def test_a_reference_of_every_element_is_refused_before_any_table_is_made(system):
    atoms = copper(4)
    atoms.numbers[:118] = np.arange(1, 119)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="has no parameters for H, He, Li"):
            opened(system, atoms)
        assert tracemalloc.get_traced_memory()[1] < 1e6  # one pair's table is more than half that
    finally:
        tracemalloc.stop()
