"""The warnings that a running simulation can give at little cost. Each kind is given once."""

import logging
from dataclasses import replace

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import Placement
from apserver.method.adaptive import AdaptivePotential, Switch
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.setup.advice import Advice
from apserver.setup.defects import Census, are_defects, missed_defects, slow_bulk
from apserver.setup.likeness import Likeness

log = logging.getLogger(__name__)

INTERVAL = 1000  # requests between looks at the defects
SETTLED = 200  # requests; a run that starts on the sites first swings beyond its temperature
JUMP = 0.1  # in the precise share, which hints at a new run
LOOKS_AFTER_JUMPS = 10
MOMENTS_OF_DEFECT = 1.2  # a vacancy's neighbours have 1.5


class Lookout:
    def __init__(self, adaptive: AdaptivePotential, switch: Switch) -> None:
        """`switch` is that of the structure, with d. It keeps no hold on `adaptive`."""
        self._likeness, self._said = Likeness(adaptive), set[str]()
        self._requests, self._jumps, self._share = 0, 0, adaptive.counts.precise_share
        # The potential's own g finds the defects, since fresh pairs would cost several steps.
        names = [part.name for part in adaptive.descriptors.parts]
        self._part = next((names.index(name) for name in ("moments", "csp") if name in names), None)
        if self._part is not None and switch.field is not None:
            g = adaptive.descriptors.own_values(self._part, switch.field.values)
            given = switch.placed, g, switch.weights.fast, switch.descriptor
            self._judge(adaptive, adaptive.structure, *given)

    def see(
        self, adaptive: AdaptivePotential, positions: Floats, cell: Floats, result: Result
    ) -> None:
        share, before = adaptive.counts.precise_share, self._share
        has_jumped = abs(share - before) > JUMP and self._jumps < LOOKS_AFTER_JUMPS
        self._share, self._jumps = share, self._jumps + has_jumped
        self._requests += 1
        if self._requests == 1 or has_jumped:
            problem = self._likeness.problem(positions, cell)
            self._say("likeness", problem and f"in this request, {problem}")
            if problem:
                return
        if (has_jumped and self._requests == 1) or self._requests % INTERVAL == SETTLED:
            self._look(adaptive, positions, cell, result)

    def _look(
        self, adaptive: AdaptivePotential, positions: Floats, cell: Floats, result: Result
    ) -> None:
        if self._part is None or {"defects", "bulk"} <= self._said:
            return
        placed = adaptive.place(positions, cell)
        g = adaptive.descriptors.members[self._part].at(positions, cell, placed).values[0]
        descriptor = result.descriptor[placed.atoms] if len(result.descriptor) else np.empty(0)
        frame = replace(adaptive.structure, positions=positions, cell=cell)
        self._judge(adaptive, frame, placed, g, result.switching[placed.atoms], descriptor)

    def _judge(
        self,
        adaptive: AdaptivePotential,
        frame: Structure,
        placed: Placement,
        g: Floats,
        switch: Floats,
        d: Floats,
    ) -> None:
        """The arrays are by slot."""
        if adaptive.descriptors.parts[self._part or 0].name == "csp":
            defects = are_defects(placed, g)
        else:
            tail = 25 * float(np.quantile(g[placed.atoms >= 0], 0.25))
            defects = g > max(MOMENTS_OF_DEFECT, tail)
        census, advice = Census(frame, placed, defects, switch, d), Advice.on(adaptive)
        for kind, judge in ("defects", missed_defects), ("bulk", slow_bulk):
            if kind not in self._said:
                self._say(kind, judge(adaptive, census, advice))

    def _say(self, kind: str, warning: str | None) -> None:
        if warning and kind not in self._said:
            self._said.add(kind)
            log.warning("%s", warning)
