import hypothesis
import pytest
from support.processes import zmq_server
from support.systems import slab, stored, write_config

import apserver

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def slab_config(tmp_path_factory):
    return write_config(tmp_path_factory.mktemp("slab"), slab())


@pytest.fixture(scope="session")
def slab_potential(slab_config):
    with apserver.load(slab_config) as potential:
        yield potential


@pytest.fixture
def slab_atoms(slab_config):
    return stored(slab_config)


@pytest.fixture
def config(tmp_path, slab_potential):
    """The slab in a folder of the test's own. The kernels are compiled by now."""
    return write_config(tmp_path, slab())


@pytest.fixture(scope="session")
def server(slab_config, slab_potential):
    """One server for many tests, which also shows that it lives through their bad requests."""
    with zmq_server(slab_config) as process:
        yield process
