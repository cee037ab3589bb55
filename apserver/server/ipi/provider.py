"""Keep one connection to an i-PI address, run after run."""

import logging
import socket

from apserver.errors import ApserverError
from apserver.ipi.address import Address
from apserver.ipi.wire import Wire
from apserver.server.ipi.run import Run
from apserver.server.service import Service
from apserver.server.stop import Stop

log = logging.getLogger(__name__)

FIRST_RETRY = 0.02  # seconds
SLOWEST_RETRY = 0.5


def provide(address: Address, service: Service, stop: Stop, ended: set[str] | None) -> None:
    """Serve until stopped or, given a set `ended`, until one run on this address has ended.

    A request that has no answer raises: the protocol has no error message, and i-PI would send
    the same request to every new connection.
    """
    while (connection := _wait_for(address, stop, ended)) is not None:
        wire = Wire(connection)
        run = Run(wire, service, stop, address.shared_memory)
        log.info("connected to %s", address)
        try:
            run.answer()
        except OSError:
            pass  # ASE ends a run by closing
        except ApserverError as error:
            if ended is not None:
                ended.add(address.text)
            raise type(error)(f"request {run.requests + 1} from {address.text}: {error}") from None
        finally:
            wire.hang_up()
        service.report()
        log.info("the run on %s ended after %d requests", address.text, run.requests)
        if ended is not None and run.messages:
            ended.add(address.text)
        if stop.wait(FIRST_RETRY if run.messages else SLOWEST_RETRY):
            return


def _wait_for(address: Address, stop: Stop, ended: set[str] | None) -> socket.socket | None:
    pause = FIRST_RETRY
    while address.text not in (ended or ()):
        if (connection := address.connect()) is not None:
            return connection
        if pause == FIRST_RETRY:
            log.info("waiting for i-PI on %s", address)
        if stop.wait(pause):
            return None
        pause = min(1.2 * pause, SLOWEST_RETRY)
    return None
