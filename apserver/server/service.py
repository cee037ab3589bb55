"""What every transport calls: the simulations, their evaluation in turn, and their status."""

import importlib.metadata
import logging
import secrets
import time
from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

from apserver.formats.structure import Structure
from apserver.method.reference import ReferenceStructure
from apserver.method.result import Counts, Result
from apserver.runtime.arrays import Floats
from apserver.runtime.streams import scale
from apserver.server.identity import fingerprints, model_facts
from apserver.server.refusals import Refusals
from apserver.server.session import MAIN, RateLog, Session
from apserver.server.threads import Turns
from apserver.setup.parts import CORRECTION, FAST, combined
from apserver.setup.request import Request
from apserver.setup.system import System
from apserver.switching.settings import Fixed

if TYPE_CHECKING:
    from apserver.server.recorder import Recorder
    from apserver.server.snapshots import Snapshots

log = logging.getLogger(__name__)


@cache
def _version() -> str:
    """Finding it searches the disk, and `status` runs on the thread that receives requests."""
    return importlib.metadata.version("apserver")


class Units(NamedTuple):
    """The units of a client that has others. The threads convert, so that happens in its turn."""

    positions: Floats  # as sent; times `length` they fill those of the request
    length: float
    forces: Floats | None  # gets the forces times `force`; by default the result's own array
    force: float


class Service:
    """The simulations of a server, which every transport evaluates in turn."""

    def __init__(
        self,
        system: System,
        snapshots: "Snapshots | None",
        refusals: Refusals,
        recorder: "Recorder | None" = None,
    ) -> None:
        self.setup, self.refusals = system.setup, refusals
        self.turns = Turns()
        self.main = Session(MAIN, self.setup.inputs.structure_path.name, system)
        self.sessions = {self.main.key: self.main}
        self._fingerprints: WeakKeyDictionary[ReferenceStructure, tuple[str, str]] = (
            WeakKeyDictionary()
        )
        log.info("model fingerprint %s", self.fingerprints(system)[0])
        self.problems: dict[object, str] = {}  # by transport: why it has ended or stays away
        self.is_loading = False  # a simulation
        self._snapshots, self._recorder = snapshots, recorder
        self._progress = RateLog()
        self._started = time.monotonic()
        self._busy_since: float | None = None

    def open(self, name: str, structure: Structure | None, fixed: list[Fixed] | None) -> Session:
        """None stands for the configuration's structure, or its fixed atoms."""
        main = self.main.system
        if structure is None and fixed is None:
            # Other ranks take part only in turn. One process need not wait for a step.
            with self.turns if self.setup.ranks.size > 1 else nullcontext():
                system = main.another()
        else:
            with self.turns:
                self.is_loading = True
                try:
                    system = main.open(structure or main.structure, fixed)
                finally:
                    self.is_loading = False
        session = Session(secrets.token_hex(8), name, system)
        self.sessions[session.key] = session
        log.info("opened simulation %s (%s), %d atoms", session.key, name, sum(session.counts))
        return session

    def fingerprints(self, system: System) -> tuple[str, str]:
        if (reference := system.run.reference) not in self._fingerprints:
            self._fingerprints[reference] = fingerprints(system)
        return self._fingerprints[reference]

    def resume(self) -> None:
        """Let the configuration's own simulation begin again, if the audit has stopped it."""
        with self.turns:
            self.main.system.resume()

    def opened(self) -> list[Session]:
        return list(self.sessions.values())[1:]

    def atoms(self) -> int:
        """Return the atoms of all simulations, counting once those that sessions share."""
        counts = {}
        for system in [session.system for session in list(self.sessions.values())]:
            counts[id(system.run.reference)] = len(system.structure.species)
            if system.current is not system.structure:
                counts[id(system)] = len(system.current.species)
        return sum(counts.values())

    def close(self, session: Session, reason: str) -> None:
        if self.sessions.pop(session.key, None):
            log.info(
                "closed simulation %s after %d requests: %s", session.key, session.requests, reason
            )

    def compute(
        self, session: Session, request: Request, units: Units | None = None
    ) -> tuple[Result, Counts]:
        """A request that has no answer is saved, while others take their turns."""
        try:
            return self._compute(session, request, units)
        except Exception as error:
            self.refusals.save(session, request, str(error))
            raise

    def _compute(
        self, session: Session, request: Request, units: Units | None
    ) -> tuple[Result, Counts]:
        team = self.setup.engine.team
        with self.turns:
            if units is not None:
                scale(team, units.positions, units.length, request.positions)
            self._busy_since = start = time.monotonic()
            try:
                if request.only == FAST and session.has_outer_steps:
                    result = session.system.compute(request)
                    session.record_inner(start)
                else:
                    result = self._recorded(session, request, start)
            finally:
                self._busy_since = None
            if units is not None:
                target = result.forces if units.forces is None else units.forces
                scale(team, result.forces, units.force, target)
            return result, session.counts

    def _recorded(self, session: Session, request: Request, start: float) -> Result:
        """Evaluate a request. Snapshots and the record show the mix, and not its correction."""
        (positions, cell), recorder = request[:2], self._recorder
        snapshots = self._snapshots if self._snapshots and self._snapshots.is_due(session) else None
        sample = recorder is not None and recorder.wants_sample(session)
        is_correction = (request.only or self.setup.inputs.only) == CORRECTION
        if sample or snapshots:
            request = request._replace(descriptor=True)
        if snapshots:
            request = request._replace(atom_virials=True)
        fast = None
        if snapshots and is_correction:
            fast = session.system.compute(request._replace(descriptor=False, only=FAST))
        result = session.system.compute(request)
        if snapshots:
            snapshots.write(session, positions, cell, combined(result, 1, fast) if fast else result)
        session.has_outer_steps |= is_correction
        seconds, phases = session.record(start)
        if recorder is not None:
            recorder.add(session, phases, (positions, cell, result) if sample else None)
        self._progress.record(session.counts, seconds)
        return result

    def report(self) -> None:
        with self.turns:
            self._progress.report()

    def status(self) -> dict[str, Any]:
        """It takes no turn, so it answers during a step."""
        engine, since, now = self.setup.engine, self._busy_since, time.monotonic()
        return {
            "version": _version(),
            "uptime_seconds": now - self._started,
            "busy_seconds": 0.0 if since is None else now - since,
            "fast_model": engine.fast.path.name,
            "precise_model": engine.precise.path.name,
            **model_facts(engine),
            "needs_reference": self.main.system.needs_reference,
            "workers": self.setup.pool.status(),
            "worker_replacements": self.setup.pool.replacements,
            "refused_requests": self.refusals.count,
            "problems": list(self.problems.values()),
            "simulations": [session.status() for session in list(self.sessions.values())],
        }
