"""Check unix socket paths, hosts and TCP ports, and listen on them."""

import ipaddress
import os
import selectors
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import cast

from apserver.errors import InputError

LONGEST_PATH = 107  # bytes in sockaddr_un
LOOPBACKS = ("127.0.0.1", "::1")


def check_length(path: str) -> None:
    if "\0" in path:
        raise InputError(f"the socket path {path!r} holds a NUL. Correct the name.")
    if len(os.fsencode(path)) > LONGEST_PATH:
        raise InputError(
            f"the socket path {path} is over the {LONGEST_PATH} bytes allowed. Shorten the name."
        )


@contextmanager
def claiming(path: str) -> Iterator[None]:
    """Clear a stale socket file, and make the one that is bound meanwhile private to this user."""
    check_length(path)
    if not os.path.isdir(folder := os.path.dirname(path) or "."):
        raise InputError(f"the folder {folder} of the socket {path} does not exist. Create it.")
    if os.path.lexists(path):
        if not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise InputError(f"{path} exists and is not a socket. Choose another name.")
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            try:
                probe.connect(path)
            except ConnectionRefusedError:
                _remove_stale(path)
            except PermissionError:
                raise InputError(f"{path} belongs to another user. Choose another name.") from None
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


def _remove_stale(path: str) -> None:
    try:
        os.unlink(path)
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(
            f"cannot remove the stale socket {path}: {error.strerror}. Choose another name."
        ) from None


def is_port(text: str) -> bool:
    return text.isascii() and text.isdecimal() and len(text) < 10 and 0 < int(text) < 65536


def listening_addresses(host: str) -> list[str]:
    """Return the numeric addresses to listen on: one, IPv4 if the host has it, or its loopbacks.

    Some peers, such as LAMMPS's `fix ipi`, try only the first address that they find for a name.
    """
    if host.lower() == "localhost":  # a hosts file may list only one kind, or one that is off
        found = list(LOOPBACKS)
    else:
        try:
            entries = socket.getaddrinfo(host.strip("[]"), None, type=socket.SOCK_STREAM)
        except (OSError, ValueError):
            raise InputError(f"the host {host!r} is unknown. Check its name.") from None
        entries.sort(key=lambda entry: entry[0] != socket.AF_INET)
        found = list(dict.fromkeys(str(entry[4][0]) for entry in entries))
    if not is_loopback(found[0]):
        return found[:1]
    return [each for each in found if is_loopback(each) and _can_listen_on(each)] or found[:1]


def listen_on(addresses: list[str], port: int) -> list[socket.socket]:
    """Take the port on all or on none: a peer must not reach another program on one of them."""
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server((each, port), family=_family(each)))
            for each in addresses
        ]
        stack.pop_all()
    return listeners


def accept_first(listeners: list[socket.socket], seconds: float) -> socket.socket:
    """Return the first connection to any of them, or raise TimeoutError."""
    with selectors.PollSelector() as selector:
        for listener in listeners:
            selector.register(listener, selectors.EVENT_READ, listener)
        for key, _ in selector.select(seconds):
            return cast(socket.socket, key.data.accept()[0])
    raise TimeoutError


def _family(numeric: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in numeric else socket.AF_INET


def _can_listen_on(numeric: str) -> bool:
    with suppress(OSError), socket.socket(_family(numeric)) as probe:
        probe.bind((numeric, 0))
        return True
    return False


def is_loopback(numeric: str) -> bool:
    return ipaddress.ip_address(numeric).is_loopback
