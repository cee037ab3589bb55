"""Read an ACE file of any layout, recognised by content, and check that it is consistent."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from apserver.files import read_text
from apserver.models.ace.legacy import START, read_legacy
from apserver.models.ace.spec import AceFile, Bond, Function, broken
from apserver.models.ace.yace import read_yace
from apserver.models.ace.yaml_nodes import parse
from apserver.models.pyace_import import import_pyace

LARGEST_CUTOFF = 30.0  # Å
MOST_TABLE_STEPS = 200_000
HIGHEST_L = 20
HIGHEST_RANK = 12


def read_ace(path: Path) -> AceFile:
    text = read_text(path)
    if "speciesblock" in text and "ctildes" not in text:
        text = _convert_b_basis(path)
    start = START.search(text)
    file = read_legacy(text, start.start(), path) if start else read_yace(parse(text, path))
    _check(file, path)
    return replace(file, path=path, text=text)


def _convert_b_basis(path: Path) -> str:
    pyace = import_pyace(f"{path} is in python-ace's B-basis layout, and reading it")
    with tempfile.TemporaryDirectory() as folder:
        converted = Path(folder) / "converted.yace"
        try:
            basis = pyace.ACEBBasisSet(pyace.BBasisConfiguration(str(path)))
            basis.to_ACECTildeBasisSet().save_yaml(str(converted))
        except Exception as error:  # pyace raises many kinds for a bad file
            raise broken(path, f"python-ace cannot convert it ({error})") from None
        return converted.read_text()


def _check(file: AceFile, path: Path) -> None:
    """The kernels check no bounds, so every index is checked here."""
    for (a, b), bond in file.bonds.items():
        name = f"{file.elements[a]}-{file.elements[b]}"
        if not 0.5 <= bond.cutoff <= LARGEST_CUTOFF:
            raise broken(path, f"the {name} cutoff {bond.cutoff} is not 0.5 to {LARGEST_CUTOFF} Å")
        if not bond.cutoff / MOST_TABLE_STEPS <= file.table_step <= bond.cutoff / 10:
            raise broken(
                path, f"deltaSplineBins {file.table_step} does not suit a cutoff of {bond.cutoff} Å"
            )
    radial_size = max(
        len(bond.coefficients) if isinstance(bond, Bond) else file.basis_size
        for bond in file.bonds.values()
    )
    for element, embedding, functions in zip(
        file.elements, file.embeddings, file.functions, strict=True
    ):
        for number, function in enumerate(functions):
            if problem := _problem(function, file, radial_size, len(embedding.terms)):
                raise broken(path, f"function {number} of {element} {problem}")


def _problem(function: Function, file: AceFile, radial_size: int, densities: int) -> str | None:
    if not 1 <= (rank := len(function.n)) <= HIGHEST_RANK:
        return f"has rank {rank}, outside 1 to {HIGHEST_RANK}"
    if function.coefficients.shape[1] != densities:
        return f"has {function.coefficients.shape[1]} densities, but its embedding has {densities}"
    for name, values, first, last in (
        ("species", function.species, 0, len(file.elements) - 1),
        ("n", function.n + 1, 1, file.basis_size if rank == 1 else radial_size),
        ("l", function.l, 0, HIGHEST_L),
    ):
        if not all(first <= value <= last for value in values.tolist()):
            return f"has {name} = {values.tolist()}, outside {first} to {last}"
    if (np.abs(function.m) > function.l).any():
        return f"has an m beyond l = {function.l.tolist()}"
    return None
