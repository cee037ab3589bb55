"""A folder of CURVE keys: the server's, one for each client, and the list of those allowed."""

import json
import os
import re
from pathlib import Path

import zmq

from apserver.errors import InputError
from apserver.formats.text import read_text
from apserver_clients.access import KEY_FORMAT, KEY_LENGTH, read_keys

SERVER, ALLOWED = "server.key", "allowed_clients"
_HEADING = (
    f"# version {KEY_FORMAT}: a name and a public key on each line. Delete a line to shut it out.\n"
)


def make_keys(folder: Path, clients: list[str]) -> list[Path]:
    """Add clients, and the server's key if it is new. Return the new files; none is overwritten."""
    for name in clients:
        if not re.fullmatch(r"\w[\w.-]{0,63}", name):
            raise InputError(
                f"the client name {name!r} cannot name a file. Use letters, digits, - and _."
            )
        if f"{name}.key" == SERVER or (folder / f"{name}.key").exists() or clients.count(name) > 1:
            raise InputError(f"{folder / name}.key is taken. Choose another name with --client.")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        made = [] if (folder / SERVER).exists() else [folder / SERVER]
        if made:
            _write_pair(folder / SERVER)
        server = read_keys(folder / SERVER, "public")[0].decode()
        with (folder / ALLOWED).open("a", encoding="utf-8") as allowed:
            allowed.write("\n" if allowed.tell() else _HEADING)
            for name in clients:
                made.append(folder / f"{name}.key")
                allowed.write(f"{name} {_write_pair(made[-1], server=server)}\n")
    except OSError as error:
        raise InputError(
            f"cannot write keys to {folder}: {error.strerror}. Choose another folder."
        ) from None
    return made


def _write_pair(path: Path, **more: str) -> str:
    public, secret = (key.decode() for key in zmq.curve_keypair())
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        json.dump(
            {"version": KEY_FORMAT, "public": public, "secret": secret, **more}, file, indent=2
        )
    return public


def allowed_keys(folder: Path) -> set[bytes]:
    keys = set()
    for number, line in enumerate(read_text(folder / ALLOWED).splitlines(), 1):
        words = line.split()
        if words and not words[0].startswith("#"):
            if len(words) != 2 or len(words[1]) != KEY_LENGTH:
                raise InputError(
                    f"{folder / ALLOWED}, line {number}: {line[:80]!r} is not a name and a key of "
                    f"{KEY_LENGTH} characters. Correct or delete it."
                )
            keys.add(words[1].encode())
    return keys
