"""Name the files that are given in place of a structure or a potential, and are neither."""

import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from ase.data import chemical_symbols

from apserver.errors import InputError

_NOT_OURS = (
    "Give a structure as extended XYZ, or a potential as an EAM table or an ACE file such as .yace"
)
_PYTORCH = f"a PyTorch model or checkpoint, which can serve only as the precise model. {_NOT_OURS}"

# The patterns see decoded text, in which a byte that is not UTF-8 has become U+FFFD.
_SIGNS = {
    r"version https://git-lfs": (
        "a Git LFS pointer, not the file itself. Run `git lfs pull`, or download the raw file"
    ),
    r"/annex/objects/": "a git-annex pointer, not the file itself. Run `git annex get`",
    r"(?is)\s*(<\?xml[^>]*>\s*)?(<!--.*?-->\s*)?<(!doctype\s+html|html|head|body)\b": (
        "an HTML page, not the file itself. Download it again from its raw link"
    ),
    r"\s*(404: )?Not Found\s*$": "a web server's error message. Download the file again",
    r"(?s)[^\n\0]{1,100}\0.{100,255}ustar[\0 ]": "a tar archive. Unpack it, and name its file",
    r"\(\ufffd/\ufffd": "compressed with zstd. Unpack it, or use gzip, bzip2 or xz",
    r"\{\\rtf": "a rich text document. Save it as plain text",
    r"LammpS RestartT": (
        "a LAMMPS restart file, which only LAMMPS reads. For its atoms, run `lmp -restart2data "
        "FILE structure.data`. For a potential, give the file that pair_coeff names"
    ),
    r"(?s).{8}DUMP(ATOM|CUSTOM)[\0\x01]": (
        "a binary LAMMPS dump. For its atoms, use `dump custom` with id type x y z and a name "
        "without .bin, or convert it with LAMMPS's tool binary2txt"
    ),
    r"T\0\0\0CORD|\0\0\0TCORD": (
        "a DCD trajectory, which has no elements. Write a text dump or extended XYZ instead"
    ),
    r"\ufffdNUMPY": f"a NumPy array. {_NOT_OURS}",
    r"\ufffd\x02\ufffd\nl": _PYTORCH,  # its format before the zip archive
    r"\ufffd[\x02-\x05]": f"a Python pickle, such as pacemaker's training data. {_NOT_OURS}",
}


def check_is_the_file_itself(path: Path, start: str) -> None:
    """Refuse a file that is known by its first characters to be of no use."""
    if start.startswith("PK\x03\x04"):
        raise InputError(f"{path} is {_kind_of_zip(path)}.")
    for pattern, problem in _SIGNS.items():
        if re.match(pattern, start[:2000]):
            raise InputError(f"{path} is {problem}.")


def is_binary(start: str) -> bool:
    """NULs alone do not tell: a program may pad a title with them."""
    return "\0" in start[:1000] and len(re.findall(r"[\x01-\x08\x0e-\x19]", start[:1000])) > 1


def _kind_of_zip(path: Path) -> str:
    """Many formats are zip archives, and unpacking those does not help."""
    names: list[str] = []
    if os.path.isfile(file := os.path.expanduser(path)):  # a pipe cannot be read again
        with suppress(Exception), zipfile.ZipFile(file) as archive:  # it raises many kinds
            names = archive.namelist()
    if names and all(name.endswith(".npy") for name in names):
        if all(name.removesuffix(".npy") in chemical_symbols[1:] for name in names):
            return (
                "an active set of pacemaker (.asi), which only serves to grade extrapolation. "
                "Give the .yace or .yaml file that it was made for as the potential, and a file "
                "of atoms as the structure"
            )
        return f"an archive of NumPy arrays (.npz). {_NOT_OURS}"
    if {"data.pkl", "version"} <= {name.rpartition("/")[2] for name in names}:
        return _PYTORCH
    if "[Content_Types].xml" in names or "mimetype" in names:
        return "an office document. Save it as plain text"
    return "a zip archive. Unpack it, and name the file inside"
