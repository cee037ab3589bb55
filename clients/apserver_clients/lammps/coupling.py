"""Fill LAMMPS's `fix external` with a server's forces."""

import ctypes
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from apserver_clients.client import Client
from apserver_clients.errors import (
    AccuracyWarning,
    ClientError,
    ModelChangedError,
    NoAnswerError,
    ServerError,
)
from apserver_clients.lammps.ranks import Ranks
from apserver_clients.lammps.references import choose_reference
from apserver_clients.lammps.script import without_comment, words_of
from apserver_clients.reference import Reference
from apserver_clients.wire import Array

FIX = "apserver"
FIX_LINE = f"fix {FIX} all external pf/callback 1 1"
LAMBDA_FIX = "apserver_lambda"
MASS_TOLERANCE = 0.2  # amu
_PER_ATOM, _VECTOR = 1, 1  # LAMMPS's constants for extract_fix
_WARNING = 0  # and for error


class Options(NamedTuple):
    elements: list[str] | None  # by type
    reference: Path | None
    name: str


class Coupling:
    def __init__(self, lammps: Any, ranks: Ranks, client: Client, options: Options) -> None:
        self._lammps, self._ranks, self._client, self._options = lammps, ranks, client, options
        self._ids: Array = np.empty(0)  # ascending: the server's order of atoms
        self._types: Array = np.empty(0)
        self._pbc: list[bool] = []
        self._is_restart = self._in_run = False
        self.requests = 0

    def execute(self, command: str) -> None:
        """Pass on one command of the input, and do what it needs before and after."""
        words, self._in_run = words_of(command), False
        if words[:1] == ["fix"] or "$" in words[0]:
            words = words_of(self._lammps.expand(without_comment(command))) or [""]
        if words[0] in ("run", "minimize", "rerun"):
            self._check_before_run()
        if words[0] in ("read_restart", "clear"):
            self._is_restart, self._ids = words[0] == "read_restart", np.empty(0)
        if words[:2] == ["fix", FIX] and words != FIX_LINE.split():
            raise ClientError(f"the input has {' '.join(words)!r}. Write it as: {FIX_LINE}")
        self._lammps.command(command)
        if words[:2] == ["fix", FIX]:
            self._lammps.set_fix_external_callback(FIX, self._callback)
            self._lammps.command(f"fix {LAMBDA_FIX} all store/state 0 fx")

    def fail(self, error: BaseException) -> NoReturn:
        is_input = isinstance(error, ClientError) and not isinstance(
            error, NoAnswerError | ModelChangedError
        )
        if isinstance(error, ServerError):
            is_input = error.kind == "bad_input"
        self._lammps.flush_buffers()
        print(f"apserver-lammps: error: {error or type(error).__name__}", file=sys.stderr)
        self._ranks.abort(2 if is_input else 1)

    def _say(self, text: str) -> None:
        if self._ranks.is_first:
            print(f"apserver-lammps: {text}", file=sys.stderr, flush=True)

    def _check_before_run(self) -> None:
        pair_style = self._lammps.extract_global("pair_style") or "none"
        has_forces = pair_style not in ("none", "zero")
        if not self._lammps.has_id("fix", FIX):
            if not has_forces:
                raise ClientError(f"this run would have no forces. Before it, add: {FIX_LINE}")
        elif (units := self._lammps.extract_global("units")) != "metal":
            raise ClientError(
                f"the input has units {units}, but the forces are in eV/Å. Use units metal."
            )
        elif has_forces:
            self._say(
                f"warning: pair_style {pair_style} adds to the server's forces. "
                "Remove it unless that is meant."
            )

    def _callback(
        self, _caller: Any, _step: int, count: int, ids: Any, x: Any, forces: Any
    ) -> None:
        try:
            self._step(count, ids, x, forces)
        except BaseException as error:
            self.fail(error)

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
            lammps.numpy.extract_fix(LAMBDA_FIX, _PER_ATOM, _VECTOR)[:count] = rows[:, 3]
            energies = np.ascontiguousarray(rows[:, 4])  # the wrapper would copy it through a list
            pointer = energies.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
            lammps.lib.lammps_fix_external_set_energy_peratom(lammps.lmp, FIX.encode(), pointer)
        self.requests += 1

    def _ask(self, parts: list[Any]) -> list[Any]:
        """On the first rank: return each rank's energy, virial and rows of force, λ and E_i."""
        ids, types, positions = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(ids)
        low, high, xy, yz, xz, periodic, _ = self._lammps.extract_box()
        cell = np.diag(np.subtract(high, low)) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
        ids, types, positions, pbc = (
            ids[order],
            types[order],
            positions[order],
            list(map(bool, periodic)),
        )
        if not (
            np.array_equal(ids, self._ids)
            and np.array_equal(types, self._types)
            and pbc == self._pbc
        ):
            self._open(Reference(self._symbols(types), positions, cell, pbc))
            self._ids, self._types, self._pbc = ids, types, pbc
        self._in_run = True
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            result = self._client.compute(positions, cell, want=("switching", "atom_energies"))
        for warning in caught:  # unlike LAMMPS's print, this expands no $
            self._lammps.error(_WARNING, f"apserver: {warning.message}")
        rows = np.empty((len(ids), 5))
        rows[order] = np.c_[result.forces, result.switching, result.atom_energies]
        virial = result.virial[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].tolist()
        shares = np.split(rows, np.cumsum([len(part[0]) for part in parts])[:-1])
        return [(result.energy, virial, share) for share in shares]

    def _open(self, now: Reference) -> None:
        if self._in_run:
            raise ClientError(
                f"the atoms changed during a run (from {len(self._ids)} to {len(now.symbols)}, "
                "or in type), which fixed pairs cannot follow. Change them between runs only."
            )
        reference, note = choose_reference(
            now, self._client.structure(), self._options.reference, self._is_restart
        )
        self._client.open(reference, name=self._options.name)
        self._say(note)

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
