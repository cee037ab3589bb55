"""The reference structure of a simulation, and where in it each atom comes from.

It is chosen by the rules in docs/references.md, as the plugin's simulation.cpp does for a server.
"""

import secrets
from pathlib import Path

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.method.reference import NEW
from apserver.runtime.directory import Directory
from apserver.runtime.ranks import Ranks
from apserver.server.lammps.frames import UNSEEN, Frame, compact, places_of, spread_out
from apserver.server.lammps.lineage_file import read_lineage, write_lineage
from apserver.server.lammps.matching import match, match_by_id
from apserver_clients.errors import ClientError
from apserver_clients.lammps.references import read_reference, write_in_parts


class Lineage:
    """The reference of a simulation, and each atom's origin in it. Every rank calls each method."""

    def __init__(self, ranks: Ranks, own: Frame | None, fixes_by_place: bool) -> None:
        """`own` is the configuration's structure, if the energy depends on a reference."""
        self._ranks, self._own, self._fixes_by_place = ranks, own, fixes_by_place
        self.notes: list[str] = []  # for the caller to show and clear, like the next
        self.warnings: list[str] = []
        self.forget()

    def forget(self) -> None:
        self.reference: Frame | None = None
        self.latest: Frame | None = None
        self.stamp, self._is_announced, self._tried_file = 0, False, ""

    def settle(self, now: Frame, file: str) -> None:
        """At the start of a run: keep the reference if these are still its atoms, or choose."""
        is_new_file, self._tried_file = file != self._tried_file, file
        if file and is_new_file and self._start_from_file(now, Path(file)):
            return
        if (
            self.latest is not None
            and (earlier := match(self._ranks, self.latest, now)) is not None
        ):
            self.latest = now.with_column("origin", earlier["origin"])
            if not self._is_announced:
                self._announce("that of the earlier run")
        elif file:
            if not self._start_from_file(now, Path(file)):
                raise InputError(
                    f"{file} has other atoms or another periodicity than LAMMPS has now. Name a "
                    "new file as the reference."
                )
        else:
            if self.latest is not None:
                self.warnings.append(
                    "the atoms or their periodicity have changed too much since the last run to "
                    "keep the reference structure. Pairs and fixed atoms are chosen again, so the "
                    "energy may jump."
                )
            self._choose(now)

    def advance(self, now: Frame) -> None:
        """An ID that has been missing has lost its origin: LAMMPS may give it to a new atom."""
        assert self.latest is not None
        self.latest = now.with_column(
            "origin", match_by_id(self._ranks, self.latest.atoms, now.atoms)["origin"]
        )

    def save(self, path: Path, stamp: int) -> None:
        assert self.reference is not None and self.latest is not None
        write_lineage(self._ranks, path, stamp, self.reference, self.latest)

    def load(self, path: Path, start: int) -> None:
        reference, latest = read_lineage(self._ranks, path, start)
        if self._ranks.count(len(reference.atoms)):
            self._take(compact(self._ranks, reference), latest)

    def _choose(self, now: Frame) -> None:
        own, present = self._own, self._starting(now)
        derived = None if own is None else self._derive(own, now)
        if own is not None and derived is not None and self._is_complete(own, derived):
            return self._start(own, derived, "the server's structure")
        if own is None or not self._fixes_by_place or self._is_complete(own, present):
            return self._start(present.seen(), present, "the present positions")
        if derived is None:
            raise _other_atoms()
        self._start(own, derived, "the server's structure")

    def _start_from_file(self, now: Frame, path: Path) -> bool:
        ranks, present = self._ranks, self._starting(now)
        if not ranks.broadcast(ranks.is_first and path.exists()):
            self._write(path, present.seen())
            stored = present.seen()
        else:
            with ranks.together():
                structure = _read(path) if ranks.is_first else None
            stored = spread_out(ranks, structure)
        if (stored.box.periodic != now.box.periodic).any() or not self._is_complete(
            stored, present
        ):
            return False
        if (
            self._own is not None
            and self._fixes_by_place
            and not self._is_complete(self._own, present)
        ):
            raise _other_atoms()
        # The file was named, so it holds however far the atoms have moved.
        derived = self._derive(stored, now)
        fits = derived is not None and self._is_complete(stored, derived)
        self._start(stored, derived if derived and fits else present, str(path))
        return True

    def _starting(self, now: Frame) -> Frame:
        """The atoms that the models see are the reference, in the order of their IDs."""
        is_seen, origins = now.atoms["number"] != UNSEEN, np.full(len(now.atoms), NEW)
        origins[is_seen] = places_of(self._ranks, now.atoms["id"][is_seen])
        return now.with_column("origin", origins)

    def _derive(self, structure: Frame, now: Frame) -> Frame | None:
        """Return the atoms with their origins in a structure that has no IDs, if they have any."""
        ranks, seen = self._ranks, now.seen()
        if ranks.count(len(seen.atoms)) == ranks.count(len(structure.atoms)):
            seen = seen.with_column("id", places_of(ranks, seen.atoms["id"]) + 1)
        before = structure.with_column("id", structure.atoms["origin"] + 1)
        if (
            earlier := match(
                ranks, before._replace(box=before.box._replace(corner=now.box.corner)), seen
            )
        ) is None:
            return None
        origins = np.full(len(now.atoms), NEW)
        origins[now.atoms["number"] != UNSEEN] = earlier["origin"]
        return now.with_column("origin", origins)

    def _is_complete(self, reference: Frame, latest: Frame) -> bool:
        """Say if the models see just the atoms of the reference, in whatever order."""
        ranks, known, seen = self._ranks, reference.atoms, latest.seen().atoms
        numbers, _ = Directory(ranks, known["origin"], known["number"]).look_up(seen["origin"])
        is_as_many = ranks.count(len(seen)) == ranks.count(len(known))
        return not ranks.count(numbers != seen["number"]) and is_as_many

    def _start(self, reference: Frame, latest: Frame, source: str) -> None:
        self._take(reference, latest)
        self._announce(source)

    def _take(self, reference: Frame, latest: Frame) -> None:
        self.reference, self.latest = reference, latest
        self.stamp = self._ranks.broadcast(secrets.randbits(60) | 1 << 61)

    def _announce(self, source: str) -> None:
        self._is_announced = True
        self.notes.append(f"the reference is {source}")

    def _write(self, path: Path, frame: Frame) -> None:
        ranks, (cell, _, periodic) = self._ranks, frame.box
        atoms = Directory(ranks, frame.atoms["origin"], frame.atoms).columns[0]
        count, symbols = ranks.count(len(atoms)), np.array(chemical_symbols)
        with ranks.together(), ranks.in_turn(atoms) as parts:
            try:
                if ranks.is_first:
                    runs = ((symbols[part["number"]], part["position"]) for part in parts)
                    write_in_parts(path, count, cell, periodic, runs)
            except ClientError as error:
                raise InputError(str(error)) from None


def _read(path: Path) -> Structure:
    try:
        stored = read_reference(path)
    except ClientError as error:
        raise InputError(str(error)) from None
    if unknown := set(stored.symbols) - set(atomic_numbers):
        raise InputError(f"{path} has {min(unknown)!r}, which is no element. Restore the file.")
    numbers = np.array([atomic_numbers[symbol] for symbol in stored.symbols], np.int32)
    return Structure.of(
        numbers, np.array(stored.positions), np.array(stored.cell), np.array(stored.pbc)
    )


def _other_atoms() -> InputError:
    return InputError(
        "the configuration fixes atoms of its own structure by index or region, and LAMMPS has "
        "other atoms. Name these as its structure, or remove those entries."
    )
