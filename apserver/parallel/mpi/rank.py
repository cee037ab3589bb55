"""The main loop of a rank that is a worker."""

import os
import pickle
import signal
import socket
import threading
import time
import traceback
from typing import Any

import numpy as np

from apserver.models.contract import JobEvaluator
from apserver.parallel.hangs import HangDetector, look_interval
from apserver.parallel.mpi.parcel import HEAD, KEY, Bytes, reply_floats, unpack, view_reply
from apserver.parallel.mpi.world import (
    ALIVE,
    LONG_NAP,
    MODEL,
    REPLY,
    SHORT_NAP,
    STOP,
    World,
    wait_until,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.cores import available_cores


def work(world: World, timeout: float) -> None:
    """Answer the first rank until it says to stop."""
    # A launcher signals every rank. The server finishes its step first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pulse = _Pulse(world, timeout)
    try:
        _answer(world, pulse)
    except BaseException as error:
        pulse.fail(f"failed: {traceback.format_exception_only(error)[-1].strip()}")


def evaluate_parcel(model: JobEvaluator, parcel: Bytes, tickets: Ints) -> Floats:
    """Return the reply."""
    start, head = time.perf_counter(), parcel[:HEAD].view(np.int64)
    reply = np.zeros(reply_floats(head))
    model.evaluate(tickets, *unpack(parcel), *view_reply(reply, head))
    reply[-1] = time.perf_counter() - start
    return reply


def _answer(world: World, pulse: "_Pulse") -> None:
    comm, status = world.comm, world.mpi.Status()
    models: list[JobEvaluator] = []
    loaded: set[int] = set()
    while True:
        wait_until(lambda: comm.Iprobe(0, status=status), LONG_NAP)
        tag, message = status.tag, np.empty(status.count, np.uint8)
        wait_until(comm.Irecv(message, 0, tag).Test, SHORT_NAP)
        if tag == STOP:
            return
        if tag == MODEL:
            model, seats = pickle.loads(message.data)
            place, cores = seats[world.rank]
            models.append(model.for_worker(place, min(cores, available_cores())))
            continue
        key = int(message[:HEAD].view(np.int64)[KEY])
        tickets = pulse.begin(key not in loaded, models[key].longest_job)
        reply = evaluate_parcel(models[key], message, tickets)
        pulse.end()
        loaded.add(key)
        wait_until(comm.Isend(reply, 0, REPLY).Test, SHORT_NAP)


class _Pulse:
    """A thread that tells the server, in a long step, that this rank is getting on."""

    def __init__(self, world: World, timeout: float) -> None:
        self._world, self._timeout = world, timeout
        self._step: tuple[HangDetector, Any] | None = None
        self._lock = threading.RLock()  # one thread at a time may call MPI
        threading.Thread(target=self._beat, daemon=True).start()

    def begin(self, loading: bool, longest_job: float) -> Ints:
        """Return the counter of the step's jobs."""
        tickets = np.zeros(1, np.int64)
        self._step = HangDetector(os.getpid(), self._timeout, loading, longest_job), tickets
        return tickets

    def end(self) -> None:
        with self._lock:
            self._step = None

    def fail(self, what: str) -> None:
        with self._lock:
            self._world.abort(f"rank {self._world.rank} on {socket.gethostname()} {what}")

    def _beat(self) -> None:
        seen = None
        while True:
            time.sleep(look_interval(self._timeout))
            with self._lock:
                if (step := self._step) is not None and step is seen:
                    self._report(*step)
                seen = step

    def _report(self, detector: HangDetector, tickets: Ints) -> None:
        if problem := detector.look(int(tickets[0])):
            self.fail(problem)
        self._world.comm.Send(b"", 0, ALIVE)
