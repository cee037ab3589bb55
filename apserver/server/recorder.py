"""Keep the run record of `--record` in memory, and replace its file every few seconds."""

import fcntl
import importlib.metadata
import logging
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import IO

import msgspec

from apserver.errors import InputError
from apserver.method.result import Result
from apserver.report.record import (
    FORMAT,
    VERSION,
    History,
    Message,
    Record,
    RecordedFrame,
    Span,
    read_record,
    replace_whole,
)
from apserver.report.sampling import histogram_of, slice_of
from apserver.runtime.arrays import Floats
from apserver.server.session import MAIN, Session

log = logging.getLogger(__name__)

WRITE_SECONDS = 3.0
# A sample needs every atom's d, which slows its step. So samples come after this many
# requests and seconds, or when the number of requests has doubled.
SAMPLE_REQUESTS, SAMPLE_SECONDS = 100, 10.0
MOST_SIMULATIONS, IDLE_SECONDS = 16, 60.0  # one that has idled so long may give up its place
MOST_MESSAGES, LONGEST_MESSAGE = 200, 1000
MOST_RESTARTS = 100


class Recorder(logging.Handler):
    """The keeper of a run record. It goes on with one that it finds, as after a restart."""

    def __init__(self, path: Path, config: Path) -> None:
        super().__init__(logging.WARNING)
        self._path = path = Path(os.path.realpath(path))
        self._guard = threading.Lock()
        self._histories: dict[str, History] = {}  # of this server's sessions
        self._sampled: dict[str, float] = {}
        self._changed = self._failing = False
        self._closing = threading.Event()
        try:
            self._claim = _claim(path)
            try:
                self._record = _continued(path, config)
                replace_whole(path, self._encoded())
            except BaseException:
                self._release()
                raise
        except OSError as error:
            raise InputError(
                f"cannot write {path}: {error.strerror}. Choose another file for --record."
            ) from None
        self._writer = threading.Thread(target=self._write_now_and_again, daemon=True)
        self._writer.start()
        logging.getLogger("apserver").addHandler(self)

    def wants_sample(self, session: Session) -> bool:
        if (history := self._histories.get(session.key)) is None:
            return self._has_room() or session.key == MAIN
        since = history.requests + 1 - history.latest.request
        waited = time.monotonic() - self._sampled[session.key]
        return since >= history.latest.request or (
            since >= SAMPLE_REQUESTS and waited >= SAMPLE_SECONDS
        )

    def add(
        self,
        session: Session,
        seconds: dict[str, float],
        sampled: tuple[Floats, Floats, Result] | None,
    ) -> None:
        """Note a request. If `wants_sample` said so, give its positions, cell and result."""
        sample = sampled and _sample_of(session, *sampled)
        with self._guard:
            self._changed = True
            history = self._histories.get(session.key)
            if sample:
                history = history or self._begin(session, sample)
                sample.request, history.latest = history.requests + 1, sample
                self._sampled[session.key] = time.monotonic()
            if history is None:
                self._record.requests_left_out += 1
                return
            history.add(Span(1, session.counts.precise_share, seconds))
            if (audit := session.run.audit) and audit.has_just_looked and audit.latest:
                history.add_look(audit.latest)
            history.updated = time.time()

    def emit(self, record: logging.LogRecord) -> None:
        text = _printable(record.getMessage()[:LONGEST_MESSAGE])
        with self._guard:
            self._changed, messages = True, self._record.messages
            if same := next((each for each in messages if each.text == text), None):
                same.count += 1
                return
            if len(messages) >= MOST_MESSAGES:  # the first and the latest tell most
                self._record.messages_left_out += messages.pop(MOST_MESSAGES // 2).count
            messages.append(Message(record.created, record.levelname, text))

    def finish(self) -> None:
        logging.getLogger("apserver").removeHandler(self)
        self._closing.set()
        self._writer.join()
        self._record.closed = True
        self._write()
        self._release()

    def _has_room(self) -> bool:
        return len(self._record.simulations) < MOST_SIMULATIONS or bool(self._idle())

    def _idle(self) -> list[History]:
        own, limit = self._histories.get(MAIN), time.time() - IDLE_SECONDS
        return [h for h in self._record.simulations if h.updated < limit and h is not own]

    def _begin(self, session: Session, sample: RecordedFrame) -> History:
        known = self._record.simulations
        label = session.key, _printable(session.name), sum(session.counts)
        if history := next((h for h in known if (h.id, h.name, h.atoms) == label), None):
            history.restarts = [*history.restarts, history.requests][-MOST_RESTARTS:]
        else:
            if len(known) >= MOST_SIMULATIONS:
                known.remove(shortest := min(self._idle() or known, key=lambda h: h.requests))
                self._record.requests_left_out += shortest.requests
                self._histories.pop(shortest.id, None)
                self._sampled.pop(shortest.id, None)
            known.append(history := History(*label, time.time(), sample, sample))
        self._histories[session.key] = history
        return history

    def _encoded(self) -> bytes:
        with self._guard:
            self._changed, self._record.written = False, time.time()
            return msgspec.json.encode(self._record)

    def _write_now_and_again(self) -> None:
        while not self._closing.wait(WRITE_SECONDS):
            if self._changed or self._failing:
                self._write()

    def _write(self) -> None:
        try:
            replace_whole(self._path, self._encoded())
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning(
                    "cannot write the record %s: %s; forces go on", self._path, error.strerror
                )
            self._failing = True

    def _release(self) -> None:
        with self._claim, suppress(OSError):
            os.unlink(self._claim.name)


def _claim(path: Path) -> IO[str]:
    """Two servers would overwrite each other. The lock ends with its process, however that ends."""
    lock = path.with_name(f".{path.name}.lock").open("a")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise InputError(
            f"another server is writing {path}. Give each its own file for --record."
        ) from None
    except OSError:  # a file system without locks
        pass
    return lock


def _continued(path: Path, config: Path) -> Record:
    if path.exists() and not path.is_file():
        raise InputError(f"--record is {path}, which is no regular file. Name a file.")
    if path.exists() and path.stat().st_size:
        record = read_record(path)
    else:
        record = Record(FORMAT, VERSION, "", "", started=time.time(), written=time.time())
    record.apserver = importlib.metadata.version("apserver")
    record.configuration = _printable(str(config.absolute()))
    record.starts, record.closed = record.starts + 1, False
    return record


def _sample_of(session: Session, positions: Floats, cell: Floats, result: Result) -> RecordedFrame:
    limits, periodic = session.run.reference.settings, session.system.structure.periodic
    return RecordedFrame(
        1,
        histogram_of(result.descriptor, float(limits.d_lo), float(limits.d_hi)),
        slice_of(positions, cell, periodic, result.switching),
    )


def _printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8."""
    return text.encode(errors="replace").decode()
