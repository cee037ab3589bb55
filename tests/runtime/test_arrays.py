import numpy as np
import pytest

from apserver.runtime.arrays import index_in


@pytest.mark.parametrize("keys", [[], [0, 1, 2], [2, -1, 0, -1, 5], [900, -1, 3, 10**9]], ids=str)
@pytest.mark.parametrize("values", [[], [2, 0, -1], [5, 3, 10**9, -1, 900, 7, 2 * 10**9]], ids=str)
def test_an_index_is_that_of_a_list(keys, values):
    expected = [keys.index(each) if each >= 0 and each in keys else -1 for each in values]
    assert index_in(np.array(keys, np.int32), np.array(values, np.int32)).tolist() == expected
