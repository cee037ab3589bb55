"""The warnings that a running simulation can give at little cost. Each kind is given once."""

import logging

import numpy as np

from apserver.adaptive import Simulation
from apserver.arrays import Floats
from apserver.diagnosis.defects import Census, are_defects, missed_defects, slow_bulk
from apserver.diagnosis.likeness import Likeness
from apserver.result import Result

log = logging.getLogger(__name__)

INTERVAL = 1000  # requests between looks at the defects
SETTLED = 200  # requests; a run that starts on the sites first swings beyond its temperature
JUMP = 0.1  # in the precise share, which hints at a new run
LOOKS_AFTER_JUMPS = 10
MOMENTS_OF_DEFECT = 1.2  # a vacancy's neighbours have 1.5


class Watch:
    def __init__(self, simulation: Simulation, result: Result) -> None:
        """`result` is that of the structure."""
        self._likeness, self._said = Likeness(simulation), set[str]()
        self._requests, self._jumps, self._share = 0, 0, simulation.counts.precise_share
        self._look(simulation, simulation.structure.positions, simulation.structure.cell, result)

    def see(self, simulation: Simulation, positions: Floats, cell: Floats, result: Result) -> None:
        share, before = simulation.counts.precise_share, self._share
        has_jumped = abs(share - before) > JUMP and self._jumps < LOOKS_AFTER_JUMPS
        self._share, self._jumps = share, self._jumps + has_jumped
        self._requests += 1
        if self._requests == 1 or has_jumped:
            problem = self._likeness.problem(positions, cell)
            self._say("likeness", problem and f"in this request, {problem}")
            if problem:
                return
        if (has_jumped and self._requests == 1) or self._requests % INTERVAL == SETTLED:
            self._look(simulation, positions, cell, result)

    def _look(
        self, simulation: Simulation, positions: Floats, cell: Floats, result: Result
    ) -> None:
        """The simulation's own g finds the defects, since fresh pairs would cost several steps."""
        members = dict(
            zip(
                (part.name for part in simulation.descriptors.parts),
                simulation.descriptors.members,
                strict=True,
            )
        )
        name = next((name for name in ("moments", "csp") if name in members), None)
        if name is None or {"defects", "bulk"} <= self._said:
            return
        frame = simulation.place(positions, cell)
        g = members[name].at(positions, cell, frame).values[0]
        if name == "csp":
            defects = are_defects(frame, g)
        else:
            defects = g > max(MOMENTS_OF_DEFECT, 25 * np.quantile(g[frame.atoms >= 0], 0.25))
        descriptor = result.descriptor[frame.atoms] if len(result.descriptor) else result.descriptor
        census = Census(frame, defects, result.switching[frame.atoms], descriptor)
        self._say("defects", missed_defects(simulation, census))
        self._say("bulk", slow_bulk(simulation, census))

    def _say(self, kind: str, warning: str | None) -> None:
        if warning and kind not in self._said:
            self._said.add(kind)
            log.warning("%s", warning)
