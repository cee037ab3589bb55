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
from apserver.setup.loading import load_setup


def opened(setup, atoms):
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    return setup.prepare(structure, [], "the reference", "fixed")


@pytest.fixture(scope="module")
def setup(slab_config):
    with closing(load_setup(slab_config, 1)) as setup:
        yield setup


def test_an_auto_offset_is_that_of_the_servers_own_structure(setup):
    atoms = copper(3, 0)
    squeezed = atoms.copy()
    squeezed.set_cell(0.98 * atoms.cell, scale_atoms=True)
    potentials = [opened(setup, each) for each in (atoms, squeezed)]
    energies = [each.compute(atoms.positions, atoms.cell[:]).energy for each in potentials]
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)
    assert potentials[1].offsets == setup.adaptive.offsets != 0


def test_the_auto_offset_of_a_new_element_does_not_depend_on_who_asked_first(tmp_path):
    nickel, dilute, rich = copper(3), copper(3), copper(2)
    nickel.symbols, dilute.symbols, rich.symbols = "Ni108", "AlNi107", "Al16Ni16"
    models = WHEEL / "NiAlH_jea.eam.fs", write_alloy_ace(tmp_path / "alloy.yace")
    config, found = write_config(tmp_path, nickel, *models), []
    for order in (dilute, rich), (rich, dilute):
        with closing(load_setup(config, 1)) as setup:
            found += [opened(setup, atoms).offsets for atoms in order]
    np.testing.assert_allclose(found, [found[0]] * 4, rtol=0, atol=1e-12)
    with closing(load_setup(write_config(tmp_path, dilute, *models), 1)) as setup:
        assert setup.adaptive.offsets[0] == pytest.approx(found[0][0], abs=1e-9)  # the same site


def test_a_closed_simulation_is_freed_at_once(setup):
    atoms = copper(3)
    gc.disable()
    try:
        adaptive = opened(setup, atoms)
        setup.compute(adaptive, atoms.positions, atoms.cell[:])
        remains = [weakref.ref(each) for each in (adaptive, adaptive.structure.positions)]
        del adaptive
        assert [each() for each in remains] == [None, None]
    finally:
        gc.enable()


def test_a_reference_of_every_element_is_refused_before_any_table_is_made(setup):
    atoms = copper(4)
    atoms.numbers[:118] = np.arange(1, 119)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="has no parameters for H, He, Li"):
            opened(setup, atoms)
        assert tracemalloc.get_traced_memory()[1] < 1e6  # one pair's table is more than half that
    finally:
        tracemalloc.stop()
