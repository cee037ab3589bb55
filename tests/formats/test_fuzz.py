import random

import pytest
from support.fuzz import FORMATS, check


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_read_or_refused_by_name(name, samples):
    accepted = [check(name, samples, random.Random(seed)) for seed in range(120)]
    assert any(accepted) and not all(accepted)
