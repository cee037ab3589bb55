"""The warnings that a running simulation can give at little cost. Each kind is given once."""

import logging
from collections.abc import Callable

from apserver.method.adaptive import AdaptivePotential
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.setup.defects import KINDS
from apserver.setup.likeness import Likeness

log = logging.getLogger(__name__)

INTERVAL = 1000  # requests between looks at the defects
SETTLED = 200  # requests; a run that starts on the sites first swings beyond its temperature
JUMP = 0.1  # in the precise share, which hints at a new run
LOOKS_AFTER_JUMPS = 10

# Returns the warnings of the given kinds about the latest step, as `census_warnings` does.
Judge = Callable[[AdaptivePotential, Floats, Floats, Result, set[str]], dict[str, str]]


class Lookout:
    def __init__(self, adaptive: AdaptivePotential, result: Result, judge: Judge) -> None:
        """`result` is that of the structure, with d. It keeps no hold on `adaptive`."""
        self._judge, self._said = judge, set[str]()
        self._requests, self._jumps, self._share = 0, 0, adaptive.counts.precise_share
        self._look(adaptive, adaptive.structure.positions, adaptive.structure.cell, result)
        self._likeness = Likeness(adaptive)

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
        if kinds := KINDS - self._said:
            for kind, warning in self._judge(adaptive, positions, cell, result, kinds).items():
                self._say(kind, warning)

    def _say(self, kind: str, warning: str | None) -> None:
        if warning and kind not in self._said:
            self._said.add(kind)
            log.warning("%s", warning)
