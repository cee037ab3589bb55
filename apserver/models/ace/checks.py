"""Check that an ACE file is consistent. The kernels check no bounds, so every index is checked."""

from collections import Counter

import numpy as np
from ase.data import atomic_numbers

from apserver.models.ace.spec import (
    HIGHEST_L,
    HIGHEST_RANK,
    LARGEST_CUTOFF,
    MOST_MOMENTS,
    MOST_TABLE_STEPS,
    MOST_TABLE_VALUES,
    MOST_TERMS,
    AceFile,
    Bond,
    Function,
    broken,
)


def check(file: AceFile) -> None:
    if twice := [name for name, count in Counter(file.elements).items() if count > 1]:
        raise broken(file.path, f"elements has {twice[0]!r} twice")
    unknown = [name for name in file.elements if name not in atomic_numbers]
    if unknown and file.inner_cutoff == "zbl":
        raise broken(file.path, f"elements has {unknown[0]!r}, but zbl needs chemical symbols")
    if file.basis_size == 0:
        raise broken(file.path, "it has no radial basis functions")
    radial_size = max(
        len(bond.coefficients) if isinstance(bond, Bond) else file.basis_size
        for bond in file.bonds.values()
    )
    for element, embedding, functions in zip(
        file.elements, file.embeddings, file.functions, strict=True
    ):
        terms: Counter[int] = Counter()
        for number, function in enumerate(functions):
            if problem := _problem(function, file, radial_size, len(embedding.terms)):
                raise broken(file.path, f"function {number} of {element} {problem}")
            terms[len(function.n)] += len(function.m) << (len(function.n) - 1)
        if (most := max(terms.values(), default=0)) > MOST_TERMS:
            problem = f"multiply out to {most} terms, over the limit of {MOST_TERMS}"
            raise broken(file.path, f"the functions of {element} {problem}")
    _check_tables(file)


def sign_of_a_cut(file: AceFile) -> str | None:
    """A `.yace` file states no number of functions, so one cut between two lines still parses.

    Writers list the functions by element and rank, so the last element's then stop early.
    """
    *others, last = (max((len(f.n) for f in own), default=0) for own in file.functions)
    if others and last < min(others):
        return (
            f"{file.elements[-1]} has functions up to rank {last}, the others up to {min(others)}"
        )
    bond = file.bonds[len(others), len(others)]
    if (
        last < 2
        and isinstance(bond, Bond)
        and bond.coefficients.shape[1] > 1
        and len(bond.coefficients)
    ):
        return "it defines angular terms, but no function uses them"
    return None


def _check_tables(file: AceFile) -> None:
    n_max, l_max = _highest_indices([f for own in file.functions for f in own if len(f.n) > 1])
    if (moments := (n_max + 1) * (l_max + 1) ** 2) > MOST_MOMENTS:
        raise broken(
            file.path,
            f"n up to {n_max + 1} and l up to {l_max} make {moments} moments, over the limit of "
            f"{MOST_MOMENTS}",
        )
    densities = max(len(embedding.terms) for embedding in file.embeddings)
    columns = file.basis_size + densities + (n_max + 1) * (l_max + 1)
    for (a, b), bond in file.bonds.items():
        name, cutoff = f"{file.elements[a]}-{file.elements[b]}", bond.cutoff
        if not 0.5 <= cutoff <= LARGEST_CUTOFF:
            problem = f"the {name} cutoff {cutoff} is not 0.5 to {LARGEST_CUTOFF} Å"
            raise broken(file.path, problem)
        if not cutoff / MOST_TABLE_STEPS <= file.table_step <= cutoff / 10:
            problem = f"deltaSplineBins {file.table_step} does not suit a cutoff of {cutoff} Å"
            raise broken(file.path, problem)
        if (values := file.table_steps(bond) * columns) > MOST_TABLE_VALUES:
            raise broken(
                file.path,
                f"deltaSplineBins {file.table_step} gives the {name} table {values} values, over "
                f"the limit of {MOST_TABLE_VALUES}",
            )


def _highest_indices(functions: list[Function]) -> tuple[int, int]:
    if not functions:
        return -1, 0
    n, l = np.concatenate([f.n for f in functions]), np.concatenate([f.l for f in functions])
    return int(n.max()), int(l.max())


def _problem(function: Function, file: AceFile, radial_size: int, densities: int) -> str | None:
    if not 1 <= (rank := len(function.n)) <= HIGHEST_RANK:
        return f"has rank {rank}, outside 1 to {HIGHEST_RANK}"
    if rank == 1 and len(function.m) == 0:
        return "has no coefficients"
    if function.coefficients.shape[1] != densities:
        return f"has {function.coefficients.shape[1]} densities, but its embedding has {densities}"
    for name, values, first, last in (
        ("species", function.species.tolist(), 0, len(file.elements) - 1),
        ("n", (function.n + 1).tolist(), 1, file.basis_size if rank == 1 else radial_size),
        ("l", function.l.tolist(), 0, HIGHEST_L),
    ):
        if min(values) < first or max(values) > last:
            return f"has {name} = {values}, outside {first} to {last}"
    if (np.abs(function.m) > function.l).any():
        return f"has an m beyond l = {function.l.tolist()}"
    return None
