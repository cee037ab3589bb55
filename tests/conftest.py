import signal

import hypothesis
import pytest
from ase.build import bulk
from support.calibration import calibrate_once
from support.oracles import skip_without_pyace
from support.processes import zmq_server
from support.samples import write_samples
from support.systems import CU_ACE, mixes_unfitted_models, slab, stored, write_config

import apserver

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would every process that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

UNCALIBRATED = {"slab_config"}  # fixtures; those that build on them count too
LONGEST_FILES = (
    "test_defaults",
    "test_calibrate",
    "test_phases",
    "test_boundaries",
    "test_divided",
    "test_manual",
    "test_pair_style",
)


def pytest_collection_modifyitems(items):
    """Start with the longest files, so that no worker is left alone with one at the end."""
    for item in items:
        if UNCALIBRATED & set(item.fixturenames):
            item.add_marker(mixes_unfitted_models)
    places = {name: place for place, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def pytest_runtest_setup(item):
    if "pyace" in item.name:
        skip_without_pyace()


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


@pytest.fixture(scope="session")
def copper_calibration(tmp_path_factory):
    return calibrate_once(
        tmp_path_factory, "slab", slab((3, 3, 10), 0), CU_ACE.name, "--fast-model", "eam"
    )


@pytest.fixture(scope="session")
def default_calibration(tmp_path_factory):
    return calibrate_once(
        tmp_path_factory, "default", slab((3, 3, 10), 0), CU_ACE.name, "--precise-surfaces"
    )


@pytest.fixture(scope="session")
def vacancy_calibration(tmp_path_factory, copper_calibration):
    """A vacancy at the origin, with the user's own EAM: here the one fitted for the slab."""
    atoms = (bulk("Cu", a=3.631, cubic=True) * 7)[1:]
    own = "--fast", copper_calibration / "fast.eam.fs"
    return calibrate_once(tmp_path_factory, "vacancy", atoms, CU_ACE, *own)


@pytest.fixture(scope="session")
def samples(tmp_path_factory):
    return write_samples(tmp_path_factory.mktemp("samples"))
