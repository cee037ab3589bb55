"""Find and read the user's text files."""

import importlib.util
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apserver.errors import InputError
from apserver.formats.foreign import check_is_the_file_itself, is_binary
from apserver_clients.text import DAMAGED, open_decoded

LARGEST_FILE = 256_000_000  # characters, once unpacked, of a file that is read whole
CHUNK = 1 << 20


def read_text(path: Path) -> str:
    """Return a file's text, unpacked and decoded, with \\n between lines."""
    with open_text(path) as file:
        chunks = [file.read(CHUNK)]
        check_is_the_file_itself(path, chunks[0])
        if is_binary(chunks[0]):
            raise InputError(
                f"{path} is a binary file, where text is needed. Check that it is the right file."
            )
        while chunks[-1]:
            if (len(chunks) - 1) * CHUNK + len(chunks[-1]) > LARGEST_FILE:
                raise InputError(
                    f"{path} holds more than the {LARGEST_FILE // 10**6} MB of text that are "
                    "allowed. Check that it is the right file."
                )
            chunks.append(file.read(CHUNK))
    return "".join(chunks).removesuffix("\x1a")  # DOS's end-of-file mark


@contextmanager
def open_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Open any user's text file. A failure to read it, then or later, is an `InputError`."""
    if "\0" in str(path):
        raise InputError(f"cannot read {str(path)!r}: a path cannot hold a NUL. Correct the name.")
    try:
        with open_decoded(Path(os.path.expanduser(path))) as file:
            yield file
    except DAMAGED as error:
        raise _damaged(path, error) from None
    except OSError as error:
        raise unreadable(path, error) if error.errno else _damaged(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        + _name_hint(str(path))
    )


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is compressed, but cut off or damaged ({error}). Fetch the file again."
    )


def _name_hint(name: str) -> str:
    if "\ufffd" in name:
        return " The name came from a file in a legacy code page: save that file as UTF-8."
    return " Folders are separated by /, not \\." if "\\" in name else ""


def wheel_potentials() -> Path | None:
    """Return the potentials folder of an installed `lammps` wheel, without importing it."""
    spec = importlib.util.find_spec("lammps")
    if spec is None or spec.origin is None:
        return None
    folder = Path(spec.origin).parent / "share" / "lammps" / "potentials"
    return folder if folder.is_dir() else None


def find_potential(name: str, config: Path, field: str) -> Path:
    """Look beside the configuration and, for a bare name, where LAMMPS keeps its potentials."""
    folders = [config.parent]
    if os.sep not in name:
        listed = os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep)
        folders += [Path(os.path.expanduser(folder)) for folder in listed if folder]
        folders += filter(None, [wheel_potentials()])
    candidates = [folder / os.path.expanduser(name) for folder in folders]
    for path in candidates:
        if os.path.isfile(path):
            return path.resolve()
    raise InputError(
        f"{config}: {field} is {name!r}, but there is no such file. Tried "
        f"{', '.join(map(str, candidates))}. Correct the name, or set LAMMPS_POTENTIALS."
        + _name_hint(name)
    )
