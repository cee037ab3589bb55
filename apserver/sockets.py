"""Checks on unix socket paths, hosts and TCP ports."""

import ipaddress
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from apserver.errors import InputError

LONGEST_PATH = 107  # bytes in sockaddr_un


def check_length(path: str) -> None:
    if len(os.fsencode(path)) > LONGEST_PATH:
        raise InputError(
            f"the socket path {path} is over the {LONGEST_PATH} bytes allowed. Shorten the name."
        )


@contextmanager
def claiming(path: str) -> Iterator[None]:
    """Clear a stale socket file, and make the one that is bound meanwhile private to this user."""
    check_length(path)
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise InputError(f"{path} exists and is not a socket. Choose another name.")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                os.unlink(path)
            except OSError:
                pass
        if os.path.lexists(path):
            raise InputError(
                f"{path} is in use. Stop the program that has it, or choose another name."
            )
    mask = os.umask(0o177)
    try:
        yield
    finally:
        os.umask(mask)


def is_port(text: str) -> bool:
    return text.isdecimal() and 0 < int(text) < 65536


def resolve(host: str) -> str:
    """Return a numeric address, IPv4 if the host has one."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"the host {host!r} is unknown. Check its name.") from None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


def is_loopback(numeric: str) -> bool:
    return ipaddress.ip_address(numeric).is_loopback
