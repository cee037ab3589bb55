"""Add to a file so that a full disk leaves no half entry."""

import os
from contextlib import suppress
from pathlib import Path


def append_whole(path: Path, data: bytes) -> None:
    """Append all of the data, or none of it and raise OSError."""
    with path.open("ab", buffering=0) as file:
        start, rest = file.tell(), memoryview(data)
        try:
            while len(rest):
                rest = rest[file.write(rest) :]
        except OSError:
            with suppress(OSError):
                os.ftruncate(file.fileno(), start)
                if not start:  # readers take an empty file for a damaged one
                    path.unlink()
            raise
