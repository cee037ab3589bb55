"""What a seam term adds to a step: python benchmarks/seam.py WITHOUT WITH.

The two configurations differ in `seam` alone, and are timed in turn on one core.
"""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np

from apserver.setup.loading import load_system
from apserver.workflows.bench import time_steps

with (
    closing(load_system(Path(sys.argv[1]), 1)) as plain,
    closing(load_system(Path(sys.argv[2]), 1)) as seam,
):
    times = np.array(
        [[time_steps(each.mixture, 5).seconds for each in (plain, seam)] for _ in range(30)]
    )
    phases = time_steps(seam.mixture, 50).phases
print(f"added: {np.median(times[:, 1] / times[:, 0]) - 1:.1%}")
print(
    f"its own phase, over the rest: {phases['seam'] / (sum(phases.values()) - phases['seam']):.1%}"
)
