"""Find and read the user's text files."""

import importlib.util
import os
from pathlib import Path

from apserver.errors import InputError


def read_text(path: Path) -> str:
    """Return a file's text. Bytes that are not UTF-8 survive in comments and fail in numbers."""
    try:
        return path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror}. Check the path and its permissions.")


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
        folders += [Path(p) for p in os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep) if p]
        folders += filter(None, [wheel_potentials()])
    candidates = [folder / os.path.expanduser(name) for folder in folders]
    for path in candidates:
        if os.path.isfile(path):
            return path.resolve()
    raise InputError(
        f"{config}: {field} is {name!r}, but there is no such file. Tried "
        f"{', '.join(map(str, candidates))}. Correct the name, or set LAMMPS_POTENTIALS."
    )
