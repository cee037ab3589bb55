"""Find a network and read its files, without running any of their code."""

import hashlib
import logging
import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from apserver.errors import InputError
from apserver.formats.text import find_potential, read_text, unreadable
from apserver.models.networks.libraries import blamed, library, quietly, require
from apserver.models.options import NETWORKS, ModelOptions, names_a_class

log = logging.getLogger(__name__)

LIBRARIES = {"sevennet": "sevenn", "mace": "mace.modules", "metatomic": "metatomic.torch"}
PUBLISHED = {"sevennet": r"(7net|sevennet)-[\w-]+", "mace": r"(mace|small|medium|large|mh)-[\w-]+"}
LONGEST_INDEX = 1 << 26  # bytes of an archive's pickle that are searched


class Code(NamedTuple):
    """A user's class."""

    path: Path
    name: str
    text: str


class NetworkFiles(NamedTuple):
    """All that a worker needs to load the network, whatever has become of the files."""

    backend: str  # a key of NETWORKS, or "custom"
    options: ModelOptions
    path: Path | None  # a user's class need not have a file
    content: bytes
    text: str  # stands for all that defines the energy
    published: str | None = None
    code: Code | None = None

    @property
    def name(self) -> str:
        if self.code:
            return f"{self.code.path}:{self.code.name}"
        return self.published or str(self.path)


def find_source(name: str, beside: Path, field: str, options: ModelOptions) -> NetworkFiles | None:
    """Return None if the name and the options call for no network."""
    backend = options.backend
    if backend is None and names_a_class(name):
        backend, name = name, ""
    if backend and names_a_class(backend):
        file, _, kind = backend.rpartition(":")
        path = find_potential(file, beside, field.replace(".file", ".backend"))
        code = Code(path, kind, read_text(path))
        require("torch", "torch", path)
        return _read("custom", options, find_potential(name, beside, field) if name else None, code)
    if backend not in (None, *NETWORKS):
        return None
    try:
        path = find_potential(name, beside, field)
    except InputError:
        if not (publisher := _publisher(name, backend)):
            raise
        path = _published_path(name, publisher, f"{beside}: {field}")
        return _read(publisher, options, path)._replace(published=name)
    held = backend_of(path)
    if backend and held and held != backend:
        raise InputError(
            f'{beside}: the backend is "{backend}", but {path} holds a {NETWORKS[held]} model. '
            "Remove the key."
        )
    if not (backend := backend or held):
        if any(name.endswith("/data.pkl") for name in _names_in(path)):
            raise InputError(
                f"{path} is a file of PyTorch, but no SevenNet checkpoint, MACE model or exported "
                "metatomic model. Give the file from before it was compiled for LAMMPS, export it "
                'for metatomic, or wrap it in a class: backend = "FILE.py:CLASS".'
            )
        return None
    require(LIBRARIES[backend], backend, path)
    return _read(backend, options, path)


def backend_of(path: Path) -> str | None:
    """Tell by the names in one of PyTorch's archives which library wrote it."""
    names = _names_in(path)
    if any(re.search(r"/extra/meta(tomic|tensor)-version$", name) for name in names):
        return "metatomic"
    if not names or any(name.endswith("/constants.pkl") for name in names):
        return None  # the latter is compiled for LAMMPS, and no longer made of layers
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        with archive.open(next(name for name in names if name.endswith("/data.pkl"))) as file:
            index = file.read(LONGEST_INDEX)
        if b"num_convolution_layer" in index:
            return "sevennet"
        if b"mace.modules" in index and b"metatrain" not in index:
            return "mace"
    return None


def _names_in(path: Path) -> list[str]:
    """Damage raises many kinds of error. Whoever reads the file then says what is wrong."""
    with suppress(Exception):
        if path.is_file():  # looking into a pipe would use it up
            with zipfile.ZipFile(path) as archive:
                return archive.namelist()
    return []


def _publisher(name: str, backend: str | None) -> str | None:
    if backend in PUBLISHED:
        return backend if re.fullmatch(r"[\w-]+", name) else None
    matches = (each for each, form in PUBLISHED.items() if re.fullmatch(form, name, re.IGNORECASE))
    return None if backend else next(matches, None)


def _published_path(name: str, backend: str, field: str) -> Path:
    """The library fetches a model that it does not have yet."""
    require(LIBRARIES[backend], backend, f"{field} is {name!r}, and that")
    with quietly() as printed:
        module = library(f"apserver.models.networks.{backend}")
        remedy = (
            "Correct the name, or download the model and name its file. The names are "
            f"{', '.join(module.published_names())}."
        )
        what = f"{field} is {name!r}, which is no file, and {NETWORKS[backend]} cannot supply it"
        with blamed(what, remedy):
            path = Path(os.path.abspath(module.published_path(name)))
    if "license" in printed.getvalue().lower():
        log.warning("%s: %s", name, " ".join(printed.getvalue().split()))
    return path


def _read(
    backend: str, options: ModelOptions, path: Path | None, code: Code | None = None
) -> NetworkFiles:
    content = b""
    if path is not None:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise unreadable(path, error) from None
    own = hashlib.sha256(f"{code.name} {code.text}".encode()).hexdigest() if code else ""
    text = f"{backend} {hashlib.sha256(content).hexdigest()} {own} {options.head or ''}"
    return NetworkFiles(backend, options, path, content, text, code=code)
