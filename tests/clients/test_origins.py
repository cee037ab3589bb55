"""How ASE's calculators tell the server which atom is which."""

import numpy as np
import pytest
from ase import Atom
from ase.build import bulk
from support.systems import rattled, sheared

from apserver_clients import AccuracyWarning, Client, ClientError
from apserver_clients.ase import APServerCalculator


@pytest.fixture(params=[True, (True, False, True)])
def atoms(request, listener):
    made = rattled(sheared(listener.structure))
    made.pbc = request.param
    with APServerCalculator(listener.endpoint, made) as made.calc:
        yield made


def asked(atoms, listener):
    atoms.get_forces()
    return listener.requests[-1]


def test_atoms_that_go_come_or_change_keep_the_origins_of_the_rest(atoms, listener):
    whole, indices = atoms.copy(), list(range(108))
    del atoms[5], indices[5]
    assert asked(atoms, listener).origins.tolist() == indices
    for _ in range(8):  # far from where the reference has it
        atoms.positions[0] += 0.3
        atoms.get_forces()
    atoms.append(Atom("Al", (1.8, 5.3, 1.8)))
    atoms.symbols[9] = "Al"
    request = asked(atoms, listener)
    assert request.origins.tolist() == [*indices, -1]
    assert request.numbers.tolist() == atoms.numbers.tolist()

    whole.positions[0], whole.calc = atoms.positions[0], atoms.calc
    assert not asked(whole, listener).changed


def test_an_alloy_in_another_order_is_followed_and_a_swap_is_not(atoms, listener):
    atoms.symbols[:30] = "Al"
    assert asked(atoms, listener).origins.tolist() == list(range(108))
    atoms.numbers[[0, 50]] = atoms.numbers[[50, 0]]
    assert asked(atoms, listener).origins.tolist() == list(range(108))
    other = atoms[order := np.random.default_rng(0).permutation(108)]
    other.wrap()
    other.calc = atoms.calc
    assert asked(other, listener).origins.tolist() == order.tolist()


@pytest.mark.parametrize(
    ("order", "noise"), [([1, 0, *range(2, 108)], 0), (np.arange(108) * 37 % 108, 0.05)]
)
def test_like_atoms_in_another_order_give_a_warning(atoms, order, noise):
    other = rattled(atoms[order], noise, seed=1)
    other.calc = atoms.calc
    with pytest.warns(AccuracyWarning, match="in another order"):
        other.get_forces()


def test_a_hop_a_shift_or_a_turn_is_only_motion(atoms, listener):
    atoms.positions[3] += 1.2
    assert not asked(atoms, listener).changed
    atoms.translate([3.52, 0, 0])
    assert not asked(atoms, listener).changed
    atoms.rotate(70, (1, 2, 3), rotate_cell=True)
    assert not asked(atoms, listener).changed


def test_another_supercell_is_refused_and_leaves_no_trace(atoms, listener):
    other = sheared(bulk("Ni", a=3.52, cubic=True) * (3, 3, 4))
    other.pbc, other.calc = atoms.pbc, atoms.calc
    with pytest.raises(ClientError, match=r"has 144 atoms.*too few are where"):
        other.get_forces()
    assert not asked(atoms, listener).changed


def test_stresses_are_asked_for_only_when_wanted(atoms, listener):
    atoms.get_stress()
    assert atoms.get_stresses().shape == (108, 6)
    assert ["atom_virials" in each.want for each in listener.requests] == [False, True]


def test_the_client_checks_changes_and_passes_on_warnings(listener):
    geometry = np.zeros((110, 3)), np.eye(3)
    with Client(listener.endpoint) as client:
        for wrong in ({"origins": range(110)}, {"numbers": [28]}, {"numbers": [28.5] * 110}):
            with pytest.raises(ClientError, match="numbers"):
                client.compute(*geometry, **wrong)
        listener.header["warnings"] = ["too fast"]
        with pytest.warns(AccuracyWarning, match="too fast"):
            client.compute(*geometry, numbers=[28] * 110)
    assert listener.requests[0].origins.tolist() == [*range(108), -1, -1]
