import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from apserver.ipi.wire import Wire


@pytest.mark.parametrize("repeats", [1, 400])
def test_parts_arrive_whole_when_the_socket_takes_only_some(repeats):
    parts = [b"head", np.arange(300_000 // repeats * 3.0).reshape(-1, 3), b"tail"] * repeats
    ours, theirs = socket.socketpair()
    ours.settimeout(30)  # with a time-out, a send ends when the buffer is full
    with ours, theirs, ThreadPoolExecutor() as side:
        received = side.submit(theirs.makefile("rb").read)
        Wire(ours).send(*parts)
        ours.shutdown(socket.SHUT_WR)
        assert received.result() == b"".join(parts)
