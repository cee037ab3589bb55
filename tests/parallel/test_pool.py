import itertools
import os
import signal
from contextlib import closing
from copy import copy

import numpy as np
import pytest
from support.faults import Faults
from support.interrupts import interrupted_at
from support.processes import is_running, zmq_server
from support.systems import rattled

from apserver import ApserverError
from apserver.method.step import switch_at
from apserver.setup.loading import load_system
from apserver.setup.request import Request
from apserver_clients import Client, ServerError


def test_a_killed_worker_is_replaced_and_the_result_is_the_same(config, slab_atoms, caplog):
    with closing(load_system(config, 2)) as system:
        request = Request(slab_atoms.positions, slab_atoms.cell[:], atom_virials=True)
        before, victim = system.compute(request), system.setup.pool.workers[0].pid
        os.kill(victim, signal.SIGKILL)
        after, workers = (
            system.compute(request),
            [w.pid for w in system.setup.pool.workers],
        )
    assert (after.forces == before.forces).all()
    assert (after.atom_virials == before.atom_virials).all()
    assert f"worker {victim} ended" in caplog.text
    assert victim not in workers
    assert not any(map(is_running, workers))


def test_a_model_that_always_fails_is_an_error_and_the_pool_lives_on(config, slab_atoms):
    with closing(load_system(config, 1)) as system:
        pool, request = system.setup.pool, Request(slab_atoms.positions, slab_atoms.cell[:])
        before = system.compute(request)
        switch = switch_at(system.mixture, *request[:2])
        broken = copy(system.setup.engine.precise.evaluator(["Cu"]))
        del broken.tables
        pool.plan(key := pool.add_model(broken), switch.placed, switch.weights.precise)
        with pytest.raises(ApserverError, match=r"failed 3 times.*no attribute 'tables'"):
            pool.compute(key, switch.placed, lambda: None, 1)
        assert (system.compute(request).forces == before.forces).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_after_ctrl_c_anywhere_in_a_step_the_next_is_right(config, slab_atoms):
    files = "local/pool.py", "local/process.py", "engine.py", "placement.py"
    moved = rattled(slab_atoms, 0.1)
    scrambled = moved.positions[::-1].copy(), moved.cell[:]  # the atoms are sorted again
    with closing(load_system(config, 2)) as system:
        compute, request = system.compute, Request(slab_atoms.positions, slab_atoms.cell[:])
        expected = compute(request).forces
        for line in itertools.count(0, 9):
            reached = interrupted_at(line, files, lambda: compute(Request(*scrambled)))
            np.testing.assert_allclose(compute(request).forces, expected, rtol=0, atol=1e-10)
            if not reached:
                break
    assert line > 100


def test_a_models_refusal_is_no_crash(config, slab_atoms):
    faults, request = Faults(config.parent), (slab_atoms.positions, slab_atoms.cell[:])
    with (
        zmq_server(config, "--cores", 2, env=faults.environment) as server,
        Client(server.endpoint) as client,
    ):
        before = client.compute(*request)
        faults.order("refuse")
        with pytest.raises(ServerError, match="refused as ordered") as failure:
            client.compute(*request)
        assert (client.compute(*request).forces == before.forces).all()
        assert (failure.value.kind, client.status()["worker_replacements"]) == ("bad_input", 0)
