"""The private default endpoint, and CURVE key files."""

import hashlib
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from apserver_clients.errors import ClientError

LONGEST_PATH = 107  # bytes in sockaddr_un
SOCKET = "server.sock"
KEY_FORMAT = 1
KEY_LENGTH = 40  # characters of Z85


def default_endpoint() -> str:
    """Return an ipc socket in a folder that only this user can enter."""
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    folder = _in_runtime_folder(runtime) if runtime else None
    if folder is None:
        folder = private_temporary_folder()
        if runtime:
            with suppress(OSError):
                _mark(runtime).touch()
    return f"ipc://{folder / SOCKET}"


def private_temporary_folder() -> Path:
    try:
        return _make_private(tempfile.gettempdir())
    except OSError as error:
        raise ClientError(
            f"cannot make {error.filename or 'a temporary folder'}: {error.strerror}. "
            "Name an endpoint."
        ) from None


def _in_runtime_folder(runtime: str) -> Path | None:
    """Return our folder in $XDG_RUNTIME_DIR, or None if the temporary one stands in for it."""
    if len(os.fsencode(_ours(runtime) / SOCKET)) > LONGEST_PATH:
        return None
    try:
        folder = _make_private(runtime)
    except OSError:
        return None
    if os.path.lexists(folder / SOCKET):
        return folder
    with suppress(OSError):
        if (mark := _mark(runtime)).exists() and _is_private(mark.parent):
            return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def _mark(runtime: str) -> Path:
    """Return the file which says that the temporary folder has stood in for `runtime`.

    A login makes the runtime folder in the middle of a job, and both sides must still agree. To
    look in both places instead could reach the server of another job, with another model.
    """
    digest = hashlib.sha256(os.fsencode(Path(runtime))).hexdigest()[:12]
    return _ours(tempfile.gettempdir()) / f"instead-of-{digest}"


def _ours(parent: str) -> Path:
    return Path(parent) / f"apserver-{os.getuid()}"


def _make_private(parent: str) -> Path:
    (folder := _ours(parent)).mkdir(mode=0o700, exist_ok=True)
    if not _is_private(folder):
        raise ClientError(f"{folder} is not private to this user. Remove it, or name an endpoint.")
    return folder


def _is_private(folder: Path) -> bool:
    status = folder.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o077


def read_keys(path: str | os.PathLike[str], *names: str) -> list[bytes]:
    """Return some of the keys in a file that `apserver keygen` wrote."""
    try:
        content = json.loads(Path(path).expanduser().read_bytes())
        keys = [content[name].encode("ascii") for name in names]
        if content["version"] == KEY_FORMAT and all(len(key) == KEY_LENGTH for key in keys):
            return keys
    except OSError as error:
        raise ClientError(f"cannot read the key file {path}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise ClientError(
        f"{path} is not a key file of version {KEY_FORMAT} with {', '.join(names)}. "
        "Use the one that `apserver keygen` made for this side."
    )
