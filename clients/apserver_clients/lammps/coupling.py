"""Fill LAMMPS's `fix external` with a server's forces."""

import ctypes
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apserver_clients.client import Client
from apserver_clients.errors import (
    AccuracyWarning,
    ClientError,
    ServerError,
)
from apserver_clients.lammps.atom_names import with_ids
from apserver_clients.lammps.failing import fail
from apserver_clients.lammps.limits import REMEDY
from apserver_clients.lammps.ranks import LammpsRanks
from apserver_clients.lammps.references import choose_reference
from apserver_clients.reference import Reference
from apserver_clients.wire import Array

FIX = "apserver"
FIX_LINE = f"fix {FIX} all external pf/callback 1 1"
LAMBDA_FIX = "apserver_lambda"
_OLD_IDS = "apserver_old_ids"
MASS_TOLERANCE = 0.2  # amu
_PER_ATOM, _VECTOR = 1, 1  # LAMMPS's constants for extract_fix
_WARNING = 0  # and for error


class FixOptions(NamedTuple):
    """The arguments of `fix apserver`."""

    elements: list[str] | None  # by type
    reference: Path | None
    name: str


class Coupling:
    """The link between LAMMPS's `fix external` and a server."""

    def __init__(
        self, lammps: Any, ranks: LammpsRanks, connect: Callable[[], Client], options: FixOptions
    ) -> None:
        self._lammps, self._ranks, self._connect, self._options = lammps, ranks, connect, options
        self._ids: Array = np.empty(0)  # in the server's order of atoms
        self._types: Array = np.empty(0)
        self._pbc: list[bool] = []
        self._is_renumbered = False  # else the IDs ascend
        self.is_restart = self.in_run = self.keeps_lambda = self.wants_virials = False
        self.requests = 0

    def attach(self) -> None:
        self._client = self._connect()
        self._lammps.set_fix_external_callback(FIX, self._callback)

    def store_lambda(self, style: str) -> None:
        """Keep λ in a fix of this style from now on."""
        values: Any = 0.0
        if self.keeps_lambda:
            values = self._stored(LAMBDA_FIX).copy()
            self._lammps.command(f"unfix {LAMBDA_FIX}")
        self._lammps.command(f"fix {LAMBDA_FIX} all {style}")
        self._stored(LAMBDA_FIX)[:] = values
        self.keeps_lambda = True

    def forget_atoms(self) -> None:
        """Choose a reference again at the next step."""
        self._ids, self._is_renumbered = np.empty(0), False

    def renumber(self, command: str) -> None:
        """Run a command that gives the atoms other IDs, and let each keep its place."""
        lammps = self._lammps
        lammps.command(f"fix {_OLD_IDS} all store/state 0 id")
        lammps.command(command)
        own = np.empty((0, 2), int)
        if count := len(old := self._stored(_OLD_IDS)):
            own = np.c_[old, lammps.numpy.extract_atom("id")[:count]].astype(int)
        lammps.command(f"unfix {_OLD_IDS}")
        if not (parts := self._ranks.gather(own)):
            return
        old, new = np.concatenate(parts).T
        if not np.array_equal(np.sort(old), np.sort(self._ids)):
            self.forget_atoms()
            return
        self._ids = new[self._order(old)]
        self._is_renumbered = bool((np.diff(self._ids) < 0).any())
        if self._is_renumbered and self._needs_reference:
            self.say(
                "warning: after reset_atoms id the atoms keep their pairs in this run, but the "
                f"reference has the old order, so a restart will not. {REMEDY}"
            )

    def say(self, text: str) -> None:
        if self._ranks.is_first:
            print(f"apserver-lammps: {text}", file=sys.stderr, flush=True)

    @property
    def _needs_reference(self) -> bool:
        return bool(self._client.status().get("needs_reference", True))  # an older server's

    def _stored(self, fix: str) -> Array:
        """Return a view of a fix's value for each of this rank's atoms."""
        if count := self._lammps.extract_setting("nlocal"):
            return np.asarray(self._lammps.numpy.extract_fix(fix, _PER_ATOM, _VECTOR)[:count])
        return np.empty(0)

    def _order(self, ids: Array) -> Array:
        """Return the indices that put these IDs in the server's order."""
        order = np.argsort(ids)
        if self._is_renumbered and np.array_equal(ids[order], np.sort(self._ids)):
            return order[np.argsort(np.argsort(self._ids))]
        return order

    def _callback(
        self, _caller: Any, _step: int, count: int, ids: Any, x: Any, forces: Any
    ) -> None:
        try:
            self._step(count, ids, x, forces)
        except BaseException as error:
            fail(self._lammps, self._ranks, error)

    def _step(self, count: int, ids: Any, x: Any, forces: Any) -> None:
        lammps = self._lammps
        own = (np.empty(0, int), np.empty(0, int), np.empty((0, 3)))
        if count:
            own = (ids.ravel(), lammps.numpy.extract_atom("type")[:count], x)
        parts = self._ranks.gather(own)
        energy, virial, rows = self._ranks.scatter(self._ask(parts) if parts else [])
        lammps.fix_external_set_energy_global(FIX, energy)
        lammps.fix_external_set_virial_global(FIX, virial)
        if count:
            forces[:] = rows[:, :3]
            if self.keeps_lambda:
                self._stored(LAMBDA_FIX)[:] = rows[:, 3]
            energies = np.ascontiguousarray(rows[:, 4])  # the wrapper would copy it through a list
            pointer = energies.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
            lammps.lib.lammps_fix_external_set_energy_peratom(lammps.lmp, FIX.encode(), pointer)
            if self.wants_virials:
                lammps.fix_external_set_virial_peratom(FIX, rows[:, 5:].tolist())
        self.requests += 1

    def _ask(self, parts: list[Any]) -> list[Any]:
        """On the first rank: return each rank's energy, virial and rows of F, λ, E_i and W_i."""
        ids, types, positions = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = self._order(ids)
        low, high, xy, yz, xz, periodic, _ = self._lammps.extract_box()
        cell = np.diag(np.subtract(high, low)) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
        pbc = list(map(bool, periodic))
        pbc[2] &= self._lammps.extract_setting("dimension") == 3  # a plane has no images along z
        if not (
            np.array_equal(ids[order], self._ids)
            and np.array_equal(types[order], self._types)
            and pbc == self._pbc
        ):
            order, self._is_renumbered = np.argsort(ids), False
            with _named(ids[order]):
                self._open(Reference(self._symbols(types[order]), positions[order], cell, pbc))
            self._ids, self._types, self._pbc = ids[order], types[order], pbc
        self.in_run = True
        want = ["switching", "atom_energies", *["atom_virials"] * self.wants_virials]
        with _named(self._ids), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            result = self._client.compute(positions[order], cell, want=want)
        for warning in caught:  # unlike LAMMPS's print, this expands no $
            text = with_ids(str(warning.message), self._ids.item)
            self._lammps.error(_WARNING, f"apserver: {text}")
        rows = np.empty((len(ids), 5 + 6 * self.wants_virials))
        rows[order, :5] = np.c_[result.forces, result.switching, result.atom_energies]
        if result.atom_virials is not None:
            rows[order, 5:] = result.atom_virials[:, [0, 1, 2, 5, 4, 3]]
        virial = result.virial[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].tolist()
        shares = np.split(rows, np.cumsum([len(part[0]) for part in parts])[:-1])
        return [(result.energy, virial, share) for share in shares]

    def _open(self, now: Reference) -> None:
        if self.in_run:
            raise ClientError(
                f"the atoms changed during a run (from {len(self._ids)} to {len(now.symbols)}, "
                f"or in type), which fix apserver cannot follow. {REMEDY}"
            )
        if not (self._needs_reference or self._options.reference):
            self._client.open(now, name=self._options.name)
            return
        reference, note = choose_reference(
            now, self._client.structure(), self._options.reference, self.is_restart
        )
        self._client.open(reference, name=self._options.name)
        self.say(note)

    def _symbols(self, types: Array) -> list[str]:
        given, masses = self._options.elements, self._lammps.extract_atom("mass")
        known = self._client.status()["elements"]
        symbol_of = {}
        for kind in np.unique(types).tolist():
            if given is not None:
                if kind > len(given):
                    raise ClientError(
                        f"--elements names {len(given)} types, but LAMMPS has type {kind}."
                    )
                symbol_of[kind] = given[kind - 1]
                continue
            mass = masses[kind] if masses else 0.0
            error, symbol_of[kind] = min((abs(own - mass), symbol) for symbol, own in known.items())
            if error > MASS_TOLERANCE:
                raise ClientError(
                    f"type {kind} has mass {mass:g}, which fits none of the server's elements "
                    f"({', '.join(known)}). Name each type's element with --elements."
                )
        return [symbol_of[kind] for kind in types.tolist()]


@contextmanager
def _named(ids: Array) -> Iterator[None]:
    try:
        yield
    except ServerError as error:
        raise ServerError(error.kind, with_ids(str(error), ids.item)) from None
