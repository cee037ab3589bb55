"""The log of a program that is ours from its start."""

import logging


def start_log() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S")
    )
    log = logging.getLogger("apserver")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
