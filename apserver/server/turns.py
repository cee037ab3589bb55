"""Take turns on the engine."""

import threading
from collections import deque


class Turns:
    """A lock that is granted in order of asking, so that a busy client cannot starve another."""

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._queue: deque[threading.Lock] = deque()  # the holder, then those who wait

    def __enter__(self) -> None:
        own = threading.Lock()
        with self._guard:
            if self._queue:
                own.acquire()
            self._queue.append(own)
        own.acquire()

    def __exit__(self, *_: object) -> None:
        with self._guard:
            self._queue.popleft()
            if self._queue:
                self._queue[0].release()
