"""A worker's main loop: `python -m apserver.pool.worker CONNECTION ARENA`, both descriptors.

It is sent ("model", key, model) and ("step", key, layout), and answers each step with
("done", busy seconds) or ("failed", text). ("log", level, text) may come first.
"""

import logging
import signal
import sys
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection


class _Forwarder(logging.Handler):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection

    def emit(self, record: logging.LogRecord) -> None:
        self._connection.send(("log", record.levelno, record.getMessage()))


def serve(connection: Connection, arena_descriptor: int) -> None:
    from apserver.pool.arena import Arena
    from apserver.pool.step import view_step

    log = logging.getLogger("apserver")
    log.addHandler(_Forwarder(connection))
    log.setLevel(logging.INFO)
    log.propagate = False
    arena, models = Arena(arena_descriptor), {}
    while True:
        kind, key, content = connection.recv()
        if kind == "model":
            models[key] = content
            continue
        try:
            step = view_step(arena, content)
            start = time.perf_counter()
            models[key].evaluate(*step)
            answer: tuple[str, object] = ("done", time.perf_counter() - start)
        except Exception:
            answer = ("failed", traceback.format_exc())
        connection.send(answer)


if __name__ == "__main__":
    # A terminal or a batch system signals every process. The server finishes its step first,
    # and its end, however it comes, closes the connection.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(EOFError, ConnectionError):
        serve(Connection(int(sys.argv[1])), int(sys.argv[2]))
