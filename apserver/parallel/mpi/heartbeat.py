"""End the job when a rank fails. Each rank watches itself, and listens for the next one."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from apserver.parallel.hangs import HangDetector, longest_silence, look_interval
from apserver.parallel.mpi.ranks import BEAT, MpiRanks
from apserver.runtime.arrays import Ints


class Heartbeat:
    """A thread on each rank that ends the job if that rank hangs, or the next one falls silent."""

    def __init__(self, ranks: MpiRanks, timeout: float) -> None:
        """With an infinite timeout it has no thread, so other code may call MPI as well."""
        self.ranks, self._timeout = ranks, timeout
        self._is_loading = True
        self._jobs: tuple[HangDetector, Ints] | None = None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        if timeout < np.inf and ranks.size > 1:
            self._thread.start()

    @contextmanager
    def watching(self, loading: bool, longest_job: float) -> Iterator[Ints]:
        """Yield the counter from which the jobs are to be taken."""
        tickets = np.zeros(1, np.int64)
        self._jobs = HangDetector(os.getpid(), self._timeout, loading, longest_job), tickets
        try:
            yield tickets
        finally:
            self._jobs = None

    def end_loading(self) -> None:
        self._is_loading = False

    def close(self) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join()

    def _beat(self) -> None:
        """It counts looks and not the time of day, so a job may be suspended whole."""
        ranks, interval = self.ranks, look_interval(self._timeout)
        following, seen, silence = (ranks.rank + 1) % ranks.size, None, 0.0
        while not self._ended.wait(interval):
            jobs = self._jobs
            if jobs and jobs is seen and (problem := jobs[0].look(int(jobs[1][0]))):
                ranks.fail(problem)
            seen = jobs
            with ranks.lock:
                ranks.comm.Isend(b"", (ranks.rank - 1) % ranks.size, BEAT).Free()
                is_reading = (
                    self._is_loading and following == 0
                )  # which may keep its thread waiting
                silence = 0.0 if self._has_heard(following) or is_reading else silence + interval
                if silence > (limit := longest_silence(self._timeout, self._is_loading)):
                    host, pid, *_ = ranks.members[following]
                    ranks.abort(
                        f"rank {following} (process {pid} on {host}) has been silent "
                        f"for {limit:g} s"
                    )

    def _has_heard(self, rank: int) -> bool:
        comm, has_heard = self.ranks.comm, False
        while comm.Iprobe(rank, BEAT) or comm.Iprobe(rank, BEAT):  # the first may only fetch it
            comm.Recv(bytearray(), rank, BEAT)
            has_heard = True
        return has_heard
