"""What the pair style calls in place of a server. `apserver-lammps` imports this by name."""

import ctypes
import json
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from apserver.errors import ApserverError, InputError
from apserver.method.reference import NEW
from apserver.parallel.mpi.ranks import LONG_NAP, MpiRanks
from apserver.runtime.cores import checked_cores
from apserver.runtime.process import keep_freed_memory, skip_last_collection, start_log
from apserver.server.identity import model_facts
from apserver.server.lammps.frames import Box, Frame
from apserver.server.lammps.loading import load_on_ranks
from apserver.server.lammps.simulation import LammpsSimulation
from apserver.setup.config import read_config
from apserver.setup.loading import why_undivided
from apserver.setup.parts import PARTS
from apserver.setup.run import Setup
from apserver_clients.errors import ClientError
from apserver_clients.lammps.atom_names import with_ids

log = logging.getLogger(__name__)

_INT, _LONG, _DOUBLE = ctypes.c_int32, ctypes.c_int64, ctypes.c_double


class CallKind(IntEnum):
    """What the pair style asks for."""

    STATUS, STEP, SWITCHING, SAVE, LOAD, FORGET, FAST, PRECISE, CORRECTION = range(9)


_STEPS = {CallKind.STEP: None} | {CallKind[part.upper()]: part for part in PARTS}


class Call(ctypes.Structure):
    """One call of the pair style, laid out as in the plugin's host.h."""

    _fields_ = (
        *(
            (name, _INT)
            for name in ("kind", "count", "is_new_run", "has_new_labels", "wants_virials")
        ),
        ("pbc", _INT * 3),
        ("ids", ctypes.POINTER(_LONG)),
        ("numbers", ctypes.POINTER(_INT)),
        ("positions", ctypes.POINTER(_DOUBLE)),
        ("cell", _DOUBLE * 9),
        ("corner", _DOUBLE * 3),
        ("path", ctypes.c_char_p),
        ("start", _LONG),
        ("stamp", _LONG),
        ("energy", _DOUBLE),
        ("virial", _DOUBLE * 9),
        *((name, ctypes.c_void_p) for name in ("forces", "energies", "virials", "switching")),
        *((name, ctypes.c_char_p) for name in ("error", "status", "notes", "warnings")),
        ("own_stamp", _LONG),
    )


def host_for(path: Path, cores: int | None, only: str | None = None) -> "Host | None":
    """Every rank calls this. Return None if the configuration needs a server."""
    from mpi4py import MPI

    ranks = MpiRanks(MPI)
    start_log()
    with _reported(ranks), ranks.together():
        checked_cores(cores)
        config = read_config(path) if ranks.is_first else None
    config = ranks.broadcast(config)
    if reason := "[[extra]]" if config.extra else why_undivided(config):
        if ranks.is_first:
            log.info("with %s, space is not divided: the first rank asks a private server", reason)
        return None
    return Host(ranks, partial(load_on_ranks, ranks, path, config, cores, only))


class Host:
    """What answers the pair style's calls, on one rank."""

    def __init__(self, ranks: MpiRanks, load: Callable[[], tuple[Setup, Frame | None]]) -> None:
        self._ranks, self._load = ranks, load
        self.callback = ctypes.CFUNCTYPE(None, ctypes.POINTER(Call))(self._answer)
        self._lent: list[Any] = []  # what the latest answer points to

    def load(self) -> None:
        """Call it before the pair style can."""
        threadpool_limits(1)
        keep_freed_memory()
        skip_last_collection()
        with _reported(self._ranks), np.errstate(all="ignore"):
            setup, structure = self._load()
        self._simulation = LammpsSimulation(setup, structure)

    def _answer(self, pointer: Any) -> None:
        call, self._lent = pointer.contents, []
        texts = {"error": "", "status": ""}
        try:
            with np.errstate(all="ignore"):  # ghosts' slots that nothing reads hold anything
                texts["status"] = self._follow(call)
        except ApserverError as error:
            texts["error"] = str(error)
        except BaseException as error:  # ctypes would drop it, and the other ranks are waiting
            self._ranks.fail_with(error)
        lineage = self._simulation.lineage
        call.own_stamp = lineage.stamp
        for name, lines in ("notes", lineage.notes), ("warnings", lineage.warnings):
            texts[name] = "".join(f"{line}\n" for line in lines)
            lines.clear()
        for name, text in texts.items():
            self._lent.append(encoded := text.encode(errors="replace"))
            setattr(call, name, encoded)

    def _follow(self, call: Any) -> str:
        simulation, kind = self._simulation, call.kind
        path = os.fsdecode(call.path or b"")
        if kind == CallKind.STATUS:
            return json.dumps(model_facts(simulation.setup.engine))
        if kind in _STEPS:
            self._step(call, path)
        elif kind == CallKind.SWITCHING:
            self._lend(call, switching=simulation.switching(_view(call.ids, call.count)))
        elif kind == CallKind.SAVE:
            simulation.lineage.save(Path(path), call.stamp)
        else:
            simulation.forget()
            if kind == CallKind.LOAD and self._ranks.broadcast(bool(path)):
                simulation.lineage.load(Path(path), call.start)
        return ""

    def _step(self, call: Any, reference_file: str) -> None:
        simulation, positions = self._simulation, _view(call.positions, call.count, 3)
        box = Box(
            np.reshape(call.cell, (3, 3)).copy(), np.array(call.corner), np.array(call.pbc) > 0
        )
        if call.has_new_labels:
            ids, numbers = _view(call.ids, call.count), _view(call.numbers, call.count)
            simulation.take_atoms(
                Frame.of(box, ids, NEW, numbers, positions), call.is_new_run, reference_file
            )
        try:
            result, warnings = simulation.compute(
                positions, box, bool(call.wants_virials), _STEPS[call.kind]
            )
        except InputError as error:
            raise InputError(_named(str(error))) from None
        simulation.lineage.warnings += map(_named, warnings)
        call.energy, call.virial[:] = result.energy, result.virial.ravel().tolist()
        self._lend(
            call, forces=result.forces, energies=result.atom_energies, virials=result.atom_virials
        )

    def _lend(self, call: Any, **arrays: Any) -> None:
        for name, array in arrays.items():
            self._lent.append(array)
            setattr(call, name, array.ctypes.data)


@contextmanager
def _reported(ranks: MpiRanks) -> Iterator[None]:
    """Every rank has the error. The first reports it, and ends the others."""
    try:
        yield
    except ApserverError as error:
        if not ranks.is_first:
            ranks.broadcast(None, longest_nap=LONG_NAP)
        raise ClientError(str(error)) from None


def _named(message: str) -> str:
    return with_ids(message, lambda label: label + 1)


def _view(pointer: Any, *shape: int) -> Any:
    if not shape[0]:
        return np.empty(shape, pointer._type_)
    return np.ctypeslib.as_array(pointer, shape)
