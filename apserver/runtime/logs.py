"""The log of a program that is ours from its start."""

import logging
import sys
from typing import Any


class _ToStandardError(logging.StreamHandler):
    """A progress bar replaces the stream while it lasts, so that lines go above it."""

    def emit(self, record: Any) -> None:
        self.stream = sys.stderr
        super().emit(record)


def start_log() -> None:
    handler = _ToStandardError()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    log = logging.getLogger("apserver")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
