from contextlib import closing

import numpy as np
import pytest

from apserver.runtime.process import MAPPED_BYTES
from apserver.runtime.streams import FEW, extent, has_any, scale, zeros
from apserver.runtime.team import Team


@pytest.mark.parametrize("rows", [5, FEW + 7, MAPPED_BYTES // 24 + 1])
def test_threads_do_what_numpy_does(rows):
    source = np.random.default_rng(0).normal(size=(rows, 3))
    with closing(Team(2)) as team:
        np.ones_like(source)  # leaves memory that is not zero
        target = zeros(team, rows, 3)
        assert target.shape == source.shape and not has_any(target.ravel())
        target[-1, -1] = 1.0
        assert has_any(target.ravel())
        scale(team, source, 0.3, target)
        assert (target == 0.3 * source).all()
        scale(team, source, 0.3, source)
        assert (source == target).all()


@pytest.mark.parametrize("groups", [5, FEW // 4 + 7])
def test_the_extent_has_both_ends_and_zero(groups):
    values = np.random.default_rng(0).uniform(1, 2, 8 * groups)
    with closing(Team(2)) as team:
        assert extent(team, values) == (0, values.max())
        values[[3, -1]] = -4, 5
        assert extent(team, values) == (-4, 5)
