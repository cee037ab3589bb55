"""Say before the fit whether the mix will pay."""

from pathlib import Path

import numpy as np

from apserver.accuracy.verdicts import LEAST_SPEED_UP
from apserver.geometry.deformations import repeated
from apserver.method.mixture import Mixture
from apserver.method.step import switch_at
from apserver.models.triplets.file import triplets_text
from apserver.models.triplets.model import TripletsModel
from apserver.parallel.engine import Engine
from apserver.switching.settings import Switching
from apserver.workflows.bench import time_steps
from apserver.workflows.calibrate.job import CalibrationJob
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.sizes import SIZES, Sites, form_of

STEPS = 8  # of each, in turn; the quickest has been disturbed least


def say_outlook(
    job: CalibrationJob, sources: list[Frames], switching: Switching, pair_cutoff: float
) -> None:
    """Time the smallest fast model, whose cost does not depend on its coefficients."""
    form = form_of(SIZES[0], Sites.of(sources), pair_cutoff)
    blank = form.model(np.zeros(len(form.elements) * form.cuts[-1]))
    engine = Engine(TripletsModel([Path("blank")], [triplets_text(blank)]), job.precise, job.team)
    bulk = Mixture.free(engine, repeated(sources[0].thermal[0], (3, 3, 2)), switching)
    both = bulk, bulk.with_fixed(0.0)
    fast, precise = np.min([[time_steps(m, 1).seconds for m in both] for _ in range(STEPS)], axis=0)
    own = job.structure
    switch = switch_at(Mixture.free(engine, own, switching), own.positions, own.cell)
    share = float(np.mean(switch.weights.fast[switch.placed.atoms >= 0] < 1))
    for line in outlook(job.precise.kind, precise / fast, share):
        job.say(line)


def outlook(kind: str, greatest: float, share: float) -> list[str]:
    """`share` of the atoms need the precise model, and all pay for the descriptor."""
    gain = 1 / (1 / greatest + share)
    lines = [
        f"the gain over {kind} alone is at best about {greatest:.1f}; {share:.1%} of this "
        f"structure needs {kind}, which leaves {gain:.1f}"
    ]
    if gain < LEAST_SPEED_UP:
        why = "for any structure" if greatest < LEAST_SPEED_UP else "unless the run has more bulk"
        lines.append(f"  so the mix will not pay: {why}, use {kind} alone (--only precise)")
    return lines
