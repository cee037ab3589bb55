from functools import cache

import pytest
from networks import tiny


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """Return a function that gives the tiny network of a name, or skips without its library."""
    folder = tmp_path_factory.mktemp("networks")
    return cache(lambda name: tiny.build(name, folder))
