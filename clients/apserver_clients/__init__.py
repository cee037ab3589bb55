"""Clients for apserver's ZeroMQ transport. They need numpy and pyzmq, and never import numba.

The interface is the names in `__all__`, those of `apserver_clients.ase` and the
`apserver-lammps` command. Everything else is internal.
"""

from apserver_clients.client import Client, Result
from apserver_clients.errors import (
    AccuracyWarning,
    ClientError,
    ModelChangedError,
    NoAnswerError,
    ServerError,
)
from apserver_clients.reference import Reference

__all__ = [
    "AccuracyWarning",
    "Client",
    "ClientError",
    "ModelChangedError",
    "NoAnswerError",
    "Reference",
    "Result",
    "ServerError",
]
