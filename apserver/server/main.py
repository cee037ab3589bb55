"""Run the transports, each on a thread, until they end or a signal comes."""

import logging
import threading
from collections.abc import Callable, Sequence

from apserver.errors import ApserverError
from apserver.server.service import Service
from apserver.server.stop import Stop

log = logging.getLogger(__name__)

GRACE_SECONDS = 8.0  # for a transport to deliver its last reply and hang up


def run_transports(transports: Sequence[Callable[[], None]], service: Service, stop: Stop) -> None:
    """A transport that fails leaves the others running. The first failure is raised at the end."""
    failures: list[Exception] = []
    running = list(transports)
    lock = threading.Lock()

    def run(transport: Callable[[], None]) -> None:
        try:
            transport()
        except Exception as error:
            failures.append(error)
            if len(transports) > 1:
                log.error("%s", error, exc_info=not isinstance(error, ApserverError))
        with lock:
            running.remove(transport)
            if not running:
                stop.request()

    threads = [threading.Thread(target=run, args=[each], daemon=True) for each in transports]
    for thread in threads:
        thread.start()
    stop.wait()
    with service.turns:  # the step in hand may be long
        pass
    for thread in threads:
        thread.join(GRACE_SECONDS)
    if failures:
        raise failures[0]
