"""A worker's main loop: `python -m apserver.pool.worker CONNECTION ARENA`, both descriptors.

One byte starts a step, and one float64, the seconds spent, ends it. Anything more is a pickle:
after ASSIGN, the (key, model or None, layout) of the steps to come; after the time LOGGED, a
(level, text) for the log, which at the level ERROR means that the step failed.
"""

import logging
import os
import signal
import struct
import sys
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from apserver.memory import keep_freed_memory

STEP, ASSIGN = b"s", b"a"
SECONDS = struct.Struct("d")
LOGGED = SECONDS.pack(-1.0)


class _Forwarder(logging.Handler):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection

    def emit(self, record: logging.LogRecord) -> None:
        os.write(self._connection.fileno(), LOGGED)
        self._connection.send((record.levelno, record.getMessage()))


def serve(connection: Connection, arena_descriptor: int) -> None:
    from apserver.pool.arena import Arena
    from apserver.pool.step import view_step

    log = logging.getLogger("apserver")
    log.addHandler(_Forwarder(connection))
    log.setLevel(logging.INFO)
    log.propagate = False
    arena = Arena(arena_descriptor)
    models: dict[int, Any] = {}
    descriptor = connection.fileno()
    while command := os.read(descriptor, 1):
        if command == ASSIGN:
            key, model, layout = connection.recv()
            model, step = models.setdefault(key, model), view_step(arena, layout)
            continue
        start = time.perf_counter()
        try:
            model.evaluate(*step)
        except Exception as error:
            log.error("%s", traceback.format_exception_only(error)[-1].strip())
        else:
            os.write(descriptor, SECONDS.pack(time.perf_counter() - start))


if __name__ == "__main__":
    # A terminal or a batch system signals every process. The server finishes its step first,
    # and its end, however it comes, closes the connection.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    keep_freed_memory()
    with suppress(EOFError, ConnectionError):
        serve(Connection(int(sys.argv[1])), int(sys.argv[2]))
