"""Changed atoms and per-atom virials, through `apserver.load` and a server."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from support.processes import zmq_server
from support.systems import WHEEL, fixed, rattled, stored, write_config

import apserver
from apserver_clients import Client, ServerError

MODELS = WHEEL / "NiAlH_jea.eam.alloy", WHEEL / "NiAlH_jea.eam.fs"
KEYS = {"descriptor": "moments", "lattice_constant": 3.55, "d_lo": 0.3, "d_hi": 1.5}
HELD = fixed("indices = [5]", 0.25) + fixed('species = "Al"', 0.0) + '[audit]\nmode = "off"\n'


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    atoms = rattled(bulk("Ni", a=3.55, cubic=True) * 3, 0.04)
    atoms.symbols[9] = "Al"
    return write_config(tmp_path_factory.mktemp("run"), atoms, *MODELS, 0.1, tail=HELD, **KEYS)


def changed(config):
    """The first atom leaves, one changes its element, and a hydrogen arrives."""
    atoms = stored(config)[1:]
    atoms.symbols[20] = "Al"
    atoms.append("H")
    atoms.positions[-1] = [1.8, 3.5, 3.6]
    return atoms, np.array([*range(1, len(atoms)), -1])


def test_changed_atoms_give_what_a_fresh_set_up_does(config, tmp_path):
    atoms, origins = changed(config)
    with apserver.load(config, cores=1) as potential:
        ours = potential.compute(
            atoms.positions, atoms.cell, numbers=atoms.numbers, origins=origins
        )
        before = potential.compute((own := stored(config)).positions, own.cell)
    assert (ours.switching[[4, 8, 20]].tolist(), before.switching[5]) == ([0.25, 0, 0], 0.25)
    fresh = write_config(tmp_path, atoms, *MODELS, 0.1, tail=HELD.replace("[5]", "[4]"), **KEYS)
    with apserver.load(fresh, cores=1) as potential:
        right = potential.compute(atoms.positions, atoms.cell)
    assert ours.energy == pytest.approx(right.energy, abs=1e-9)
    np.testing.assert_allclose(ours.forces, right.forces, rtol=0, atol=1e-9)


def test_a_server_gives_the_same_and_its_snapshots_have_the_stresses(config, tmp_path):
    atoms, origins = changed(config)
    given, keys = (atoms.positions, atoms.cell[:]), {"numbers": atoms.numbers, "origins": origins}
    with apserver.load(config, cores=1) as potential:
        right = potential.compute(*given, atom_virials=True, **keys)
    options = "--cores", 1, "--snapshots", tmp_path, "--refused", tmp_path / "refused"
    with zmq_server(config, *options) as server, Client(server.endpoint) as client:
        found = client.compute(*given, want=["atom_virials"], **keys)
        with pytest.raises(ServerError, match=r"numbers\[0\] is 500"):
            client.compute(*given, numbers=np.full(len(atoms), 500))
    np.testing.assert_allclose(found.atom_virials, right.atom_virials, rtol=0, atol=1e-10)
    total = found.virial.ravel()[[0, 4, 8, 5, 2, 1]]
    np.testing.assert_allclose(found.atom_virials.sum(axis=0), total, rtol=0, atol=1e-8)
    (snapshot,) = map(ase.io.read, tmp_path.glob("*.extxyz"))
    assert snapshot.get_chemical_symbols() == atoms.get_chemical_symbols()
    np.testing.assert_allclose(
        snapshot.get_stresses().sum(axis=0), snapshot.get_stress(), atol=1e-5
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"origins": range(108)}, "origins is given without numbers"),
        ({"numbers": ["Ni"] * 108}, "Give each one's atomic number"),
        ({"numbers": [28] * 5}, "the request has 108 atoms"),
        ({"numbers": [0] * 108}, r"numbers\[0\] is 0"),
        ({"numbers": [29] * 108}, "no parameters for Cu"),
        ({"numbers": [28] * 108, "origins": [3] * 108}, "are both 3"),
    ],
)
def test_a_wrong_change_is_named(config, keys, message):
    atoms = stored(config)
    with apserver.load(config, cores=1) as p, pytest.raises(apserver.InputError, match=message):
        p.compute(atoms.positions, atoms.cell, **keys)
