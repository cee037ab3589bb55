"""The private default endpoint, and CURVE key files."""

import json
import os
import tempfile
from pathlib import Path

from apserver_clients.errors import ClientError

KEY_FORMAT = 1
KEY_LENGTH = 40  # characters of Z85


def default_endpoint() -> str:
    """Return an ipc socket in a folder that only this user can enter."""
    folder = (
        Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir()) / f"apserver-{os.getuid()}"
    )
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError as error:
        raise ClientError(f"cannot make {folder}: {error.strerror}. Name an endpoint.") from None
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise ClientError(f"{folder} is not private to this user. Remove it, or name an endpoint.")
    return f"ipc://{folder / 'server.sock'}"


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
