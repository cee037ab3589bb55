"""Start a server, and run its transports, each on a thread, until they end or a signal comes."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from apserver.errors import ApserverError
from apserver.server.options import ServerOptions
from apserver.server.threads import Stop

if TYPE_CHECKING:
    from apserver.server.service import Service
    from apserver.setup.system import System

log = logging.getLogger(__name__)

GRACE_SECONDS = 8.0  # for a transport to deliver its last reply and hang up

Transport = Callable[[], None]


def run_server(config: Path, cores: int | None, options: ServerOptions) -> None:
    """Libraries are imported as they are needed, after the signals have been taken over."""
    stop = Stop()
    interruptible = options.pool != "mpi"  # ranks can leave only between two steps

    def on_signal(*_: object) -> None:
        stop.request()
        if interruptible:
            raise SystemExit(0)

    signal.signal(signal.SIGINT, on_signal)
    signal.signal(signal.SIGTERM, on_signal)
    with ExitStack() as stack:
        stack.callback(_abandon_full_log)
        load = partial(_load_here, config, cores, options)
        if options.pool == "mpi":
            from apserver.setup.loading import MpiJob

            if not (job := MpiJob(stack, options.worker_timeout)).ranks.is_first:
                return job.work()
            load = partial(job.load, config, cores, options.only)
        listener = None
        if options.zmq or not options.ipi:  # bound first: a bad endpoint shows before a long load
            from apserver.server.zeromq.listener import Listener
            from apserver_clients.access import default_endpoint

            listener = Listener(
                options.zmq or [default_endpoint()], options.keys, options.limits.message_bytes
            )
            stack.callback(listener.close)
        service = _start_service(stack, config, load, options)
        interruptible = False

        from apserver.server.ipi.provider import Provider

        ended: set[str] | None = set() if options.once else None
        alone = listener is None and len(options.ipi) == 1
        runs: list[Transport] = [
            partial(Provider(address, service, ended, alone).serve, stop) for address in options.ipi
        ]
        others: list[Transport] = []
        if listener is not None:
            from apserver.server.zeromq.router import Router

            log.info("serving ZeroMQ on %s", ", ".join(listener.endpoints))
            others.append(partial(Router(listener, service, options.limits).serve, stop))
        _run_transports(runs + others, runs if options.once else runs + others, service, stop)


def _load_here(config: Path, cores: int | None, options: ServerOptions) -> "System":
    from apserver.setup.loading import load_system

    return load_system(config, cores, options.only, options.worker_timeout)


def _abandon_full_log() -> None:
    """Python would exit with status 120 over the lines that it still cannot write."""
    try:
        if sys.stderr is not None:
            sys.stderr.flush()
    except OSError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stderr.fileno())


def _start_service(
    stack: ExitStack, config: Path, load: Callable[[], "System"], options: ServerOptions
) -> "Service":
    from apserver.server.refusals import Refusals
    from apserver.server.service import Service

    metrics = snapshots = recorder = None
    if options.metrics is not None:
        from apserver.server.metrics import Metrics

        metrics = Metrics(options.metrics)
    if options.snapshots is not None:
        from apserver.server.snapshots import Snapshots

        snapshots = Snapshots(options.snapshots, options.snapshot_every)
    if options.record is not None:
        from apserver.server.recorder import Recorder

        recorder = Recorder(options.record, config)
        stack.callback(recorder.finish)
    system = stack.enter_context(closing(load()))
    refusals = Refusals(options.refused or config.parent / "apserver-refused")
    stack.callback(refusals.wait)
    service = Service(system, snapshots, refusals, recorder)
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
            service.problems[transport] = str(error)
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
    if running:
        log.info("stopping, after any step in hand")
    for thread in threads:
        done = -1
        while done != service.main.requests:  # a batch of i-PI's is several steps
            done = service.main.requests
            with service.turns:  # the step in hand may be long
                pass
            thread.join(GRACE_SECONDS)
    if failures:
        raise failures[0]
