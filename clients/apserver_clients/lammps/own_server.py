"""The server that `--config` starts, and that ends with LAMMPS however that ends.

Run as a program, this module is the keeper in between. LAMMPS holds a pipe to it, which the system
closes even after `quit`, MPI_Abort or SIGKILL.
"""

import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from apserver_clients.access import LONGEST_PATH, SOCKET
from apserver_clients.client import Client
from apserver_clients.errors import ClientError, NoAnswerError

POLL_SECONDS = 0.2
PATIENCE = 15.0  # seconds for the server to stop when asked


class OwnServer:
    """The server that `--config` starts."""

    def __init__(self, config: Path, cores: int | None, only: str | None = None) -> None:
        is_short = len(os.fsencode(tempfile.gettempdir())) < LONGEST_PATH - 40
        folder = tempfile.mkdtemp(prefix="apserver-", dir=None if is_short else "/tmp")
        self.endpoint, self._config = _endpoint_in(folder), config
        options = [] if cores is None else ["--cores", str(cores)]
        options += ["--only", only] if only else []
        command = [sys.executable, "-P", "-m", __name__, folder, str(config.absolute()), *options]
        # In a session of its own, it outlives the signals that end LAMMPS, and can tidy up.
        self._keeper = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
        )
        self._is_closing = False

    def wait_until_ready(self) -> None:
        """There is no time limit, since a large structure takes long to set up."""
        with Client(self.endpoint, timeout=1.0) as client:
            while (status := self._keeper.poll()) is None:
                with suppress(NoAnswerError):
                    client.status()
                    return
        error = ClientError if status == 2 else NoAnswerError
        raise error(f"the server for {self._config} did not start. Its reason is above.")

    def watch(self, fail: Callable[[Exception], object]) -> None:
        """Call `fail` from a thread if the server ends, which spares LAMMPS its timeout."""

        def wait() -> None:
            status = self._keeper.wait()
            if not self._is_closing:
                fail(NoAnswerError(f"the server for {self._config} ended with status {status}."))

        threading.Thread(target=wait, daemon=True).start()

    def close(self) -> None:
        self._is_closing = True
        assert self._keeper.stdin is not None
        self._keeper.stdin.close()
        self._keeper.wait()


def _endpoint_in(folder: str) -> str:
    return f"ipc://{folder}/{SOCKET}"


def _keep(folder: str, *arguments: str) -> int:
    """Serve until standard input closes, and return the server's status."""
    signal.signal(signal.SIGTERM, lambda *_: None)  # a batch system sends it to LAMMPS as well
    serve = [sys.executable, "-P", "-m", "apserver", "serve", *arguments]
    options = ["--zmq", _endpoint_in(folder), "--max-simulations", "100000"]  # one for each replica
    server = subprocess.Popen([*serve, *options], stdin=subprocess.DEVNULL)
    while server.poll() is None and not select.select([sys.stdin], [], [], POLL_SECONDS)[0]:
        pass
    shutil.rmtree(folder, ignore_errors=True)
    server.terminate()
    with suppress(subprocess.TimeoutExpired):
        server.wait(PATIENCE)
    server.kill()
    status = server.wait()
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(_keep(*sys.argv[1:]))
