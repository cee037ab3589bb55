"""Keep one connection to an i-PI address, run after run."""

import logging
import math
import os
import socket
import time
from contextlib import suppress

from apserver.errors import ApserverError, InputError
from apserver.ipi.address import Address
from apserver.ipi.wire import Wire
from apserver.server.ipi.conversation import SILENT_SECONDS, Conversation
from apserver.server.ipi.keeper import kept
from apserver.server.service import Service
from apserver.server.threads import Stop

log = logging.getLogger(__name__)

FIRST_RETRY = 0.02  # seconds
SLOWEST_RETRY = 0.5
# Seconds before a run that was refused is tried again. It will most likely send the same request.
PAUSES = (1, 4, 15, 60, 240, 900, 3600)


class Provider:
    """A force provider for one i-PI address."""

    def __init__(
        self, address: Address, service: Service, ended: set[str] | None, alone: bool
    ) -> None:
        """Given a set `ended`, it serves one run. It is `alone` if there is no other transport."""
        self._address, self._service, self._ended, self._alone = address, service, ended, alone
        self._refusals = 0  # in a row, of what may be one run
        self._listener: tuple[int, int] | None = None

    def serve(self, stop: Stop) -> None:
        while (connection := self._connect(stop)) is not None:
            wire = Wire(connection, SILENT_SECONDS)
            run = Conversation(wire, self._service, stop, self._address.shared_memory)
            error = self._answer(wire, run)
            if self._ended is not None and (run.messages or error):
                self._ended.add(self._address.text)
            if run.replies:
                self._forgive()
            if error:
                self._refuse(error, run, stop)
                continue
            self._service.report()
            log.info("the run on %s ended after %d requests", self._address.text, run.requests)
            stop.wait(FIRST_RETRY if run.messages else SLOWEST_RETRY)

    def _answer(self, wire: Wire, run: Conversation) -> ApserverError | None:
        log.info("connected to %s", self._address)
        with kept(wire.fileno()):
            try:
                run.answer()
            except OSError:  # ASE ends a run by closing
                if run.is_in_message:
                    log.warning("%s hung up in the middle of a message", self._address.text)
            except ApserverError as error:
                return error
            finally:
                wire.hang_up()
        return None

    def _refuse(self, error: ApserverError, run: Conversation, stop: Stop) -> None:
        """The protocol has no error message. All that can be done is to stay away from this run."""
        address = self._address
        error = type(error)(f"request {run.requests + 1} from {address.text}: {error}")
        misconfigured = isinstance(error, InputError) and not self._service.main.requests
        pause = PAUSES[self._refusals] if self._refusals < len(PAUSES) else math.inf
        # Nothing tells a new run on a TCP port from the old one.
        hopeless = pause == math.inf and not address.path
        if self._ended is not None or (self._alone and misconfigured) or hopeless:
            self._forgive()
            raise error from None
        self._refusals += 1
        self._service.problems[self] = str(error)
        log.error("%s", error)
        log.info(
            "hung up on %s; without exit_on_disconnect, i-PI waits until it is stopped. %s",
            address.text,
            "Waiting for a new run" if pause == math.inf else f"Trying again in {pause} s",
        )
        deadline = time.monotonic() + pause
        while time.monotonic() < deadline and self._find_listener() == self._listener:
            if stop.wait(SLOWEST_RETRY):
                return

    def _forgive(self) -> None:
        self._refusals = 0
        self._service.problems.pop(self, None)

    def _find_listener(self) -> tuple[int, int] | None:
        """Each run on a unix socket makes a new file."""
        with suppress(OSError):
            status = os.stat(self._address.path)
            return status.st_ino, status.st_mtime_ns
        return None

    def _connect(self, stop: Stop) -> socket.socket | None:
        pause = FIRST_RETRY
        while not stop.requested and self._address.text not in (self._ended or ()):
            before, self._listener = self._listener, self._find_listener()
            connection = self._address.connect()
            if connection is None or self._listener != before:
                if self._refusals:  # the run that was refused has ended
                    self._service.resume()
                self._forgive()
            if connection is not None:
                return connection
            if pause == FIRST_RETRY:
                log.info("waiting for i-PI on %s", self._address)
            stop.wait(pause)
            pause = min(1.2 * pause, SLOWEST_RETRY)
        return None
