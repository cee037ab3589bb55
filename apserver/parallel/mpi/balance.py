"""Share the centres among the ranks by what they cost in the steps before."""

import numpy as np

from apserver.runtime.arrays import Floats, Ints

DAMPING = 0.3  # of a measurement, in the logarithm; single steps are noisy
LARGEST_CHANGE = 3.0  # factor by which one measurement may differ from the estimate


class Balance:
    """A rank keeps about the same region, so its rate reflects both its atoms and its core."""

    def __init__(self, ranks: int) -> None:
        self.portions: Floats = np.ones(ranks)  # in proportion to centres a second; mean 1

    def record(self, centres: Ints, seconds: Floats) -> None:
        worked = (centres > 0) & (seconds > 0)
        if worked.any():
            surprise = np.log(centres[worked] / seconds[worked] / self.portions[worked])
            limit = np.log(LARGEST_CHANGE)
            change = np.clip(surprise - surprise.mean(), -limit, limit)
            self.portions[worked] *= np.exp(DAMPING * change)
        # A rank that has lost all its work is drawn back, or it would never be measured again.
        self.portions[~worked] **= 1 - DAMPING / 10
        self.portions /= self.portions.mean()
