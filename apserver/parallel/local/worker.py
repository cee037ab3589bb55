"""A worker's main loop. Its arguments are the file descriptors of its connection and the arena.

One byte starts a step, and one float64, the seconds spent, ends it. Anything more is a length and
a pickle: after ASSIGN, the (key, model or None, layout) of the steps to come; after the time
LOGGED, a (level, text) for the log, which at the level ERROR means that the step failed.
The time LOADED says that a new model is ready, and that its first step begins.
"""

import logging
import os
import pickle
import signal
import socket
import struct
import sys
import time
import traceback
from contextlib import suppress
from typing import Any

from apserver.errors import InputError
from apserver.runtime.process import keep_freed_memory, skip_last_collection

STEP, ASSIGN = b"s", b"a"
SECONDS, LENGTH = struct.Struct("d"), struct.Struct("q")
LOGGED, LOADED = SECONDS.pack(-1.0), SECONDS.pack(-2.0)
REFUSAL = -1  # in place of a level: the text is that of an `InputError`


def framed(content: object) -> bytes:
    data = pickle.dumps(content)
    return LENGTH.pack(len(data)) + data


class _Forwarder(logging.Handler):
    """A log handler that sends a worker's lines to its server."""

    def __init__(self, connection: socket.socket) -> None:
        super().__init__()
        self._connection = connection

    def emit(self, record: logging.LogRecord) -> None:
        self._connection.sendall(LOGGED + framed((record.levelno, record.getMessage())))


def _load(model: Any, step: Any) -> None:
    """Run no job, which loads the kernel. The step itself will report any error."""
    tickets, total = 0 * step.tickets, 0 * step.jobs.total
    with suppress(Exception):
        model.evaluate(*step._replace(tickets=tickets, jobs=step.jobs._replace(total=total)))


def serve(connection: socket.socket, arena_fileno: int) -> None:
    from apserver.parallel.local.arena import Arena, view_arrays

    log = logging.getLogger("apserver")
    log.addHandler(_Forwarder(connection))
    log.setLevel(logging.INFO)
    log.propagate = False
    arena = Arena(arena_fileno)
    models: dict[int, Any] = {}
    fileno, incoming = connection.fileno(), connection.makefile("rb")
    while command := incoming.read(1):
        if command == ASSIGN:
            key, model, layout = pickle.loads(
                incoming.read(*LENGTH.unpack(incoming.read(LENGTH.size)))
            )
            step = view_arrays(arena, layout)
            if key not in models:
                _load(model, step)
                connection.sendall(LOADED)
            model = models.setdefault(key, model)
            continue
        start = time.perf_counter()
        try:
            model.evaluate(*step)
        except InputError as error:  # another worker would say the same
            connection.sendall(LOGGED + framed((REFUSAL, str(error))))
        except Exception as error:
            log.error("%s", traceback.format_exception_only(error)[-1].strip())
            continue
        os.write(fileno, SECONDS.pack(time.perf_counter() - start))


if __name__ == "__main__":
    # A terminal or a batch system signals every process. The server finishes its step first,
    # and its end, however it comes, ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    keep_freed_memory()
    skip_last_collection()
    with suppress(ConnectionError):
        serve(socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2]))
