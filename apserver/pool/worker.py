"""A worker's main loop: `python -m apserver.pool.worker CONNECTION ARENA`, both descriptors.

An empty message starts a step. Before it may come a pickled (key, model or None, layout), which
holds until the next. The answer is a float64, the seconds spent, or a pickled (level, text) for the
log; one at the level ERROR means that the step failed.
"""

import logging
import pickle
import signal
import struct
import sys
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from apserver.memory import keep_freed_memory

SECONDS = struct.Struct("d")


class _Forwarder(logging.Handler):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection

    def emit(self, record: logging.LogRecord) -> None:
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
    while True:
        if message := connection.recv_bytes():
            key, model, layout = pickle.loads(message)
            model, step = models.setdefault(key, model), view_step(arena, layout)
            continue
        start = time.perf_counter()
        try:
            model.evaluate(*step)
        except Exception as error:
            log.error("%s", traceback.format_exception_only(error)[-1].strip())
        else:
            connection.send_bytes(SECONDS.pack(time.perf_counter() - start))


if __name__ == "__main__":
    # A terminal or a batch system signals every process. The server finishes its step first,
    # and its end, however it comes, closes the connection.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    keep_freed_memory()
    with suppress(EOFError, ConnectionError):
        serve(Connection(int(sys.argv[1])), int(sys.argv[2]))
