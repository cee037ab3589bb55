"""A real LAMMPS `fix ipi` as an [[extra]] provider."""

import numpy as np
import pytest
from support.oracles import lammps_results
from support.processes import program, running, unique_name, zmq_server
from support.systems import WHEEL, rattled, rotation, sheared

from apserver_clients import Client, ServerError

POTENTIAL = WHEEL / "Cu_zhou.eam.alloy"
PROVIDER = f"""units metal
atom_modify map yes
read_data data
pair_style eam/alloy
pair_coeff * * {POTENTIAL} Cu
fix provider all ipi ${{name}} 0 unix
run 3
"""


@pytest.mark.slow
def test_its_energy_forces_and_virial_are_added_or_the_request_fails(
    config, slab_atoms, slab_potential, tmp_path
):
    name = unique_name()
    config.write_text(
        config.read_text() + f'[[extra]]\naddress = "unix:{name}"\ntriclinic = true\ntimeout = 5\n'
    )
    frames = [sheared(rattled(slab_atoms, 0.05, seed)) for seed in range(3)]
    frames[2].set_cell(frames[2].cell * 0.97, scale_atoms=True)
    added = [lammps_results(tmp_path, atoms, "eam/alloy", POTENTIAL) for atoms in frames]
    (tmp_path / "provider").write_text(PROVIDER)
    command = [program("lmp"), "-in", "provider", "-var", "name", name]
    with (
        zmq_server(config) as server,
        Client(server.endpoint) as client,
        running(command, tmp_path / "log", cwd=tmp_path),
    ):
        for atoms, (energies, forces, virial) in zip(frames, added, strict=True):
            far = (
                atoms.positions
                + np.random.default_rng(0).integers(-6, 7, (len(atoms), 3)) @ atoms.cell[:]
            )
            result, own = client.compute(far, atoms.cell), slab_potential.compute(far, atoms.cell)
            # The unit constants of `fix ipi` are 1e-8 from ours.
            assert result.energy - own.energy == pytest.approx(energies.sum(), rel=1e-7)
            np.testing.assert_allclose(result.forces - own.forces, forces, rtol=0, atol=1e-6)
            np.testing.assert_allclose(result.virial - own.virial, virial, rtol=0, atol=1e-4)
        with pytest.raises(ServerError, match="Turn it so that"):
            client.compute(atoms.positions @ rotation(), atoms.cell[:] @ rotation())
        with pytest.raises(ServerError, match="own structure"):
            client.open(atoms[1:])
        with pytest.raises(ServerError, match="no extra provider connected"):
            client.compute(atoms.positions, atoms.cell)


@pytest.mark.slow
def test_a_tilted_cell_needs_a_provider_that_is_said_to_take_it(config, slab_atoms):
    config.write_text(config.read_text() + f'[[extra]]\naddress = "unix:{unique_name()}"\n')
    with (
        zmq_server(config) as server,
        Client(server.endpoint) as client,
        pytest.raises(ServerError, match="triclinic = true"),
    ):
        client.compute(sheared(slab_atoms).positions, sheared(slab_atoms).cell)
