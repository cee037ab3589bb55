"""Find the reference structure of a LAMMPS system, so that a restart has the pairs of its run."""

import re
from collections.abc import Iterable, Iterator
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from apserver_clients.errors import ClientError
from apserver_clients.reference import Reference
from apserver_clients.text import DAMAGED, open_decoded

FORMAT_VERSION = 1
SAMPLE, NEIGHBOURS = 64, 8
KEPT_BOND = 1.0  # Å by which a bond may differ and still be the same
KEPT_SHARE = 0.9
_DOUBT = (
    "warning: %s, though many of its bonds are gone. That is right if this continues its run with "
    "the same atom IDs. If not, name a new file with --reference."
)
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


def has_same_atoms(a: Reference, b: Reference) -> bool:
    return list(a.symbols) == list(b.symbols) and list(a.pbc) == list(b.pbc)


def corresponds(reference: Reference, now: Reference) -> bool:
    """Say if the atoms are numbered alike: nearly all short bonds of a sample are still there."""
    if not has_same_atoms(reference, now):
        return False
    periodic = np.array(now.pbc)
    cell = np.asarray(now.cell)
    old_cell = np.where(periodic[:, None], reference.cell, cell)
    old, new = (
        np.asarray(s.positions) @ np.linalg.inv(c) for s, c in ((reference, old_cell), (now, cell))
    )
    kept = []
    for atom in np.linspace(0, len(old) - 1, min(SAMPLE, len(old))).astype(int):
        bonds = old - old[atom]
        bonds -= np.rint(bonds) * periodic
        near = np.argpartition(
            np.linalg.norm(bonds @ old_cell, axis=1), min(NEIGHBOURS, len(old) - 1)
        )
        near = near[: NEIGHBOURS + 1]
        change = new[near] - new[atom] - bonds[near]
        kept.append(
            np.linalg.norm((change - np.rint(change) * periodic) @ cell, axis=1) < KEPT_BOND
        )
    return bool(np.mean(kept) >= KEPT_SHARE)


def choose_reference(
    now: Reference, on_server: Reference, named: Path | None, is_restart: bool
) -> tuple[Reference | None, str]:
    """Return the reference, or None for the server's own, and a line for the log."""
    if named is not None and named.exists():
        if not has_same_atoms(stored := read_reference(named), now):
            raise ClientError(
                f"{named} has other atoms or another periodicity than LAMMPS has now "
                f"({len(stored.symbols)} atoms and {len(now.symbols)}). "
                "Name a new file with --reference."
            )
        return stored, f"pairs from {named}"
    if named is None:
        known: list[tuple[Reference, Path | None]] = []
        for named in _default_names():
            if not named.exists():
                break
            known.append((read_reference(named), named))
        # A restart file continues a run, however far its atoms have moved.
        for fits in (corresponds, has_same_atoms) if is_restart else (corresponds,):
            for stored, path in [*known, (on_server, None)]:
                if fits(stored, now):
                    note = f"pairs from {path}" if path else "pairs from the server's structure"
                    return stored if path else None, note if fits is corresponds else _DOUBT % note
    assert named is not None
    write_reference(named, now)
    return now, f"pairs from the present positions, kept in {named}: a restart needs that file"


def _default_names() -> Iterator[Path]:
    yield Path("apserver-reference.extxyz")
    yield from (Path(f"apserver-reference-{number}.extxyz") for number in count(2))


def write_reference(path: Path, reference: Reference) -> None:
    write_in_parts(
        path,
        len(reference.symbols),
        reference.cell,
        reference.pbc,
        [(reference.symbols, reference.positions)],
    )


def write_in_parts(
    path: Path,
    atoms: int,
    cell: Any,
    pbc: Iterable[bool],
    parts: Iterable[tuple[Iterable[str], Any]],
) -> None:
    """Write extended XYZ with every digit, so that reading it gives the same pairs.

    Each part has the symbols and the positions of a run of atoms.
    """
    lattice = " ".join(map(repr, np.ravel(cell).tolist()))
    flags = " ".join("T" if flag else "F" for flag in pbc)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w") as file:
            file.write(f'{atoms}\nLattice="{lattice}" Properties=species:S:1:pos:R:3 ')
            file.write(f'pbc="{flags}" apserver_reference={FORMAT_VERSION}\n')
            for symbols, positions in parts:
                for symbol, (x, y, z) in zip(symbols, np.asarray(positions).tolist(), strict=True):
                    file.write(f"{symbol} {x!r} {y!r} {z!r}\n")
        partial.replace(path)
    except OSError as error:
        raise ClientError(
            f"cannot write {path}: {error.strerror}. Name another with --reference."
        ) from None


def read_reference(path: Path) -> Reference:
    try:
        with open_decoded(path) as file:
            atoms = int(file.readline(100))
            pairs = re.findall(r'(?<!\w)(\w+)\s*=\s*("[^"]*"|\S+)', file.readline())
            keys = {key.lower(): value.strip('"') for key, value in pairs}
            rows = [line.split()[:4] for line in islice(filter(str.strip, file), atoms + 1)]
        if int(keys.get("apserver_reference", FORMAT_VERSION)) > FORMAT_VERSION:
            raise ClientError(f"{path} was written by a later apserver. Upgrade.")
        return _reference_of(keys, rows, atoms)
    except (OSError, ValueError, *DAMAGED) as error:
        raise ClientError(
            f"cannot read {path} as extended XYZ with Lattice and pbc ({error}). Restore it, or "
            "name another with --reference."
        ) from None


def _reference_of(keys: dict[str, str], rows: list[list[str]], atoms: int) -> Reference:
    """`rows` may hold one line more than the atoms: the start of another frame."""
    if not keys.get("properties", "species:S:1:pos:R:3").startswith("species:S:1:pos:R:3"):
        raise ValueError("its first columns are not species and positions")
    if (found := sum(len(row) == 4 for row in rows)) != atoms or any(
        len(row) < 4 for row in rows[:atoms]
    ):
        raise ValueError(
            f"line 1 announces {atoms} atoms, but {'more' if found > atoms else 'fewer'} follow"
        )
    cell = np.array(keys.get("lattice", "").split(), float)
    flags = [_FLAGS.get(flag.lower()) for flag in keys.get("pbc", "T T T").split()]
    if len(cell) != 9 or len(flags) != 3 or None in flags:
        raise ValueError("line 2 needs nine numbers in Lattice and three flags in pbc")
    positions = np.array([row[1:] for row in rows[:atoms]], float).reshape(atoms, 3)
    if not (np.isfinite(positions).all() and np.isfinite(cell).all()):
        raise ValueError("a position or the cell is not finite")
    symbols = [row[0].capitalize() for row in rows[:atoms]]
    return Reference(symbols, positions, cell.reshape(3, 3), [bool(flag) for flag in flags])
