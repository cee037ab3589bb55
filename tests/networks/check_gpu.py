"""Networks on a real GPU, beside the CPU. `make test-gpu` runs it, and then times a screw."""

import numpy as np
import pytest
from networks.tiny import alloy, load
from support.kernels import model_results
from support.on_ranks import on_ranks
from support.systems import slab, stored, write_config

import apserver
from apserver.setup.request import Request


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize(("name", "head"), [("7net-0", None), ("7net-mf-0", "PBE")])
def test_a_network_gives_the_results_of_the_cpu(name, head, dtype, tolerance):
    (model := load(name, head=head, device="cuda", dtype=dtype)).check_device()
    found, expected = (model_results(each, alloy(2)) for each in (model, load(name, head=head)))
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, other, rtol=tolerance, atol=tolerance)


def test_a_worker_and_two_ranks_give_the_mixed_forces_of_the_cpu(tmp_path):
    config = write_config(tmp_path, slab((2, 2, 7)), precise="7net-0", backend="sevennet")
    atoms, forces = stored(config), []
    for key in "", 'device = "cuda"\n':
        config.write_text(config.read_text().replace("[precise]\n", f"[precise]\n{key}"))
        with apserver.load(config) as potential:
            forces.append(potential.compute(atoms.positions, atoms.cell).forces)
    cases = {"slab": (config, [Request(atoms.positions, atoms.cell[:])])}
    forces.append(on_ranks(2, cases, tmp_path)["slab"][0][0].forces)
    np.testing.assert_allclose(forces[1:], [forces[0]] * 2, rtol=0, atol=1e-9)
