"""Start a server, and run its transports, each on a thread, until they end or a signal comes."""

import logging
import signal
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from apserver.errors import ApserverError
from apserver.server.options import Options
from apserver.server.stop import Stop

if TYPE_CHECKING:
    from apserver.server.service import Service

log = logging.getLogger(__name__)

GRACE_SECONDS = 8.0  # for a transport to deliver its last reply and hang up

Transport = Callable[[], None]


def run_server(config: Path, cores: int | None, options: Options) -> None:
    """Libraries are imported as they are needed, after the signals have been taken over."""
    stop, loading = Stop(), True

    def on_signal(*_: object) -> None:
        stop.request()
        if loading:
            raise SystemExit(0)

    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)
    with ExitStack() as stack:
        listener = None
        if options.zmq or not options.ipi:  # bound first: a bad endpoint shows before a long load
            from apserver.server.zeromq.listener import Listener
            from apserver_clients.access import default_endpoint

            listener = Listener(
                options.zmq or [default_endpoint()], options.keys, options.limits.message_bytes
            )
            stack.callback(listener.close)
        service = _load(stack, config, cores, options)
        loading = False

        from apserver.server.ipi.provider import provide

        ended: set[str] | None = set() if options.once else None
        runs: list[Transport] = [
            partial(provide, address, service, stop, ended) for address in options.ipi
        ]
        others: list[Transport] = []
        if listener is not None:
            from apserver.server.zeromq.router import Router

            log.info("serving ZeroMQ on %s", ", ".join(listener.endpoints))
            others.append(partial(Router(listener.socket, service, options.limits).serve, stop))
        _run_transports(runs + others, runs if options.once else runs + others, service, stop)


def _load(stack: ExitStack, config: Path, cores: int | None, options: Options) -> "Service":
    from apserver.loading import Setup
    from apserver.server.service import Service

    metrics = snapshots = None
    if options.metrics is not None:
        from apserver.server.metrics import Metrics

        metrics = Metrics(options.metrics)
    if options.snapshots is not None:
        from apserver.server.snapshots import Snapshots

        snapshots = Snapshots(options.snapshots, options.snapshot_every)
    service = Service(stack.enter_context(closing(Setup(config, cores))), snapshots)
    if metrics is not None:
        metrics.service = service
    return service


def _run_transports(
    transports: list[Transport], essential: list[Transport], service: "Service", stop: Stop
) -> None:
    """Stop when the essential ones have all ended. One that fails leaves the others running."""
    failures: list[Exception] = []
    running, lock = set(essential), threading.Lock()

    def run(transport: Transport) -> None:
        failure = None
        try:
            transport()
        except Exception as error:
            failure = error
            failures.append(error)
            service.problems.append(str(error))
        with lock:
            running.discard(transport)
            if not running:
                stop.request()
            if failure and (running or len(failures) > 1):  # else the exit message says it
                log.error(
                    "%s", failure, exc_info=None if isinstance(failure, ApserverError) else failure
                )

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
