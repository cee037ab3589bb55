"""How `apserver-lammps` ends when something goes wrong."""

import ctypes
import sys
from contextlib import suppress
from typing import Any, NoReturn

from apserver_clients.errors import ClientError, ModelChangedError, NoAnswerError, ServerError
from apserver_clients.lammps.ranks import LammpsRanks


def report(error: BaseException) -> int:
    """Say what has happened, and return the exit status: 2 for a mistake in the input."""
    print(f"apserver-lammps: error: {str(error) or type(error).__name__}", file=sys.stderr)
    if isinstance(error, ServerError):
        return 2 if error.kind == "bad_input" else 1
    is_servers = isinstance(error, NoAnswerError | ModelChangedError)
    return 2 if isinstance(error, ClientError) and not is_servers else 1


def fail(lammps: Any, ranks: LammpsRanks, error: BaseException) -> NoReturn:
    lammps.flush_buffers()
    status = report(error)
    with suppress(AttributeError):  # the plugin is not loaded
        ctypes.CDLL(None).apserver_close_simulations()
    ranks.abort(status)
