"""Find and read the user's text files."""

import importlib.util
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apserver.errors import InputError
from apserver_clients.text import DAMAGED, open_decoded

LARGEST_FILE = 256_000_000  # characters, once unpacked, of a file that is read whole
CHUNK = 1 << 20

_STAND_INS = {
    r"version https://git-lfs": (
        "a Git LFS pointer, not the file itself. Run `git lfs pull`, or download the raw file"
    ),
    r"/annex/objects/": "a git-annex pointer, not the file itself. Run `git annex get`",
    r"(?is)\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype\s+html|html|head|body)\b": (
        "an HTML page, not the file itself. Download it again from its raw link"
    ),
    r"\s*(404: )?Not Found\s*$": "a web server's error message. Download the file again",
    r"PK\x03\x04": "a zip archive. Unpack it, and name the file inside",
    r"(?s)[^\n\0]{1,100}\0.{100,255}ustar[\0 ]": "a tar archive. Unpack it, and name its file",
    r"\(\ufffd/\ufffd": "compressed with zstd. Unpack it, or use gzip, bzip2 or xz",
    r"\{\\rtf": "a rich text document. Save it as plain text",
}


def read_text(path: Path) -> str:
    """Return a file's text, unpacked and decoded, with \\n between lines."""
    with open_text(path) as file:
        chunks = [file.read(CHUNK)]
        check_is_the_file_itself(path, chunks[0])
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


def check_is_the_file_itself(path: Path, start: str) -> None:
    """Refuse what a download or a clone leaves in place of a file, given its first characters."""
    for pattern, problem in _STAND_INS.items():
        if re.match(pattern, start[:2000]):
            raise InputError(f"{path} is {problem}.")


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
