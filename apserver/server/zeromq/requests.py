"""Answer each kind of request. docs/zeromq.md is the specification."""

import logging
import time
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from apserver.errors import ApserverError, InputError
from apserver.formats.structure import Structure
from apserver.server.options import Limits
from apserver.server.service import Service
from apserver.server.session import Session
from apserver.setup.config import convert, raise_first
from apserver.setup.parts import PARTS
from apserver.setup.request import Change, Request
from apserver.switching.settings import Fixed, fixed_problems
from apserver_clients import wire
from apserver_clients.errors import ServerError

log = logging.getLogger(__name__)

LONGEST_NAME = 100
_KEYS = {  # that each operation takes, beside protocol and op
    "open": {"name", "structure", "fixed"},
    "compute": {"simulation", "want", "changed", "only"},
    "close": {"simulation"},
    "structure": set(),
    "status": set(),
}
SLOW = ("open", "compute", "structure")  # the others are answered during a step


def error_reply(kind: str, message: str) -> list[Any]:
    return wire.encode({"error": {"type": kind, "message": message}})


def check_header(header: wire.Header) -> None:
    if not isinstance(op := header.get("op"), str) or op not in _KEYS:
        raise _bad(f"op is {_shown(op)}. Choose one of {', '.join(_KEYS)}.")
    if unknown := header.keys() - _KEYS[op] - {"protocol", "op"}:
        raise _bad(
            f"{op} has no key {_shown(min(unknown))}. Its keys are: {', '.join(sorted(_KEYS[op]))}."
        )


class Requests:
    """The answers to each kind of ZeroMQ request."""

    def __init__(self, service: Service, limits: Limits) -> None:
        self._service, self._limits = service, limits

    def answer(self, header: wire.Header, frames: list[Any]) -> list[Any]:
        """Return the reply to a checked header. It never raises: the server must live on."""
        try:
            return list(getattr(self, f"_{header['op']}")(header, frames))
        except ServerError as error:
            return error_reply(error.kind, str(error))
        except ApserverError as error:
            log.warning("refused a ZeroMQ request: %s", error)
            return error_reply(
                "bad_input" if isinstance(error, InputError) else "failed", str(error)
            )
        except Exception as error:
            log.exception("a ZeroMQ request failed")
            return error_reply("failed", f"{type(error).__name__}: {error}. See the server's log.")

    def close_idle(self) -> float | None:
        """Close the simulations that have idled too long. Return the seconds until the next may."""
        waits = []
        for session in self._service.opened():
            if (left := session.last_used + self._limits.idle_seconds - time.monotonic()) > 0:
                waits.append(left)
            else:
                self._service.close(session, "it was idle")
        return min(waits, default=None)

    def _open(self, header: wire.Header, frames: list[Any]) -> list[Any]:
        name = header.get("name") or "unnamed"
        if not (isinstance(name, str) and name.isprintable() and len(name) <= LONGEST_NAME):
            raise _bad(f"name is {_shown(name)}. Give at most {LONGEST_NAME} printable characters.")
        if len(self._service.opened()) >= self._limits.simulations:
            raise ServerError(
                "limit",
                f"{self._limits.simulations} simulations are open, the most allowed. Close one, or "
                "raise --max-simulations.",
            )
        structure = fixed = None
        if header.get("structure") is not None:
            structure = _read_structure(header["structure"], frames)
        else:
            _expect(frames)
        if header.get("fixed") is not None:
            fixed = convert(header["fixed"], list[Fixed], "switching.fixed")
            raise_first(fixed_problems(fixed))
        session = self._service.open(name, structure, fixed)
        model, pairs = self._service.fingerprints(session.system)
        return wire.encode(
            {
                "simulation": session.key,
                "atoms": sum(session.counts),
                "model": model,
                "pairs": pairs,
                "needs_reference": session.system.needs_reference,
            }
        )

    def _compute(self, header: wire.Header, frames: list[Any]) -> list[Any]:
        session, want = self._session(header), header.get("want") or []
        if (
            not isinstance(want, list)
            or len(want) > len(wire.PER_ATOM)
            or any(each not in wire.PER_ATOM for each in want)
        ):
            raise _bad(f"want is {_shown(want)}. Give a list from {', '.join(wire.PER_ATOM)}.")
        if not isinstance(is_changed := header.get("changed", False), bool):
            raise _bad(f"changed is {_shown(is_changed)}. Give true or false.")
        if (only := header.get("only")) is not None and only not in PARTS:
            raise _bad(f"only is {_shown(only)}. Choose one of {', '.join(PARTS)}.")
        changes = ("numbers", "origins") if is_changed else ()
        _expect(frames, "positions", "cell", *changes)
        positions = wire.decode_array(frames[0], "positions", wire.FLOAT, -1, 3)
        cell = wire.decode_array(frames[1], "cell", wire.FLOAT, 3, 3)
        indices = [
            wire.decode_array(frame, name, wire.INDEX, len(positions))
            for frame, name in zip(frames[2:], changes, strict=True)
        ]
        change = Change(*indices) if indices else None
        wanted = "descriptor" in want, "atom_virials" in want
        request = Request(positions, cell, *wanted, change, only)
        result, counts = self._service.compute(session, request)
        arrays = result.forces, result.virial, *(getattr(result, name) for name in want)
        reply: wire.Header = {"energy": result.energy, **counts._asdict()}
        if warnings := session.new_warnings():
            reply["warnings"] = warnings
        return wire.encode(reply, *map(wire.floats, arrays))

    def _close(self, header: wire.Header, frames: list[Any]) -> list[Any]:
        if (session := self._session(header)) is self._service.main:
            raise _bad("close needs the simulation that open returned.")
        self._service.close(session, "its client asked")
        return wire.encode({})

    def _structure(self, header: wire.Header, frames: list[Any]) -> list[Any]:
        own = self._service.main.system.structure
        keys = {"elements": own.elements, "pbc": own.periodic.tolist()}
        geometry = map(wire.floats, (own.positions, own.cell))
        return wire.encode({"structure": keys}, own.species.astype(wire.INDEX), *geometry)

    def _status(self, header: wire.Header, frames: list[Any]) -> list[Any]:
        return wire.encode({"status": self._service.status()})

    def _session(self, header: wire.Header) -> Session:
        if (key := header.get("simulation")) is None:
            return self._service.main
        if not isinstance(key, str) or (session := self._service.sessions.get(key)) is None:
            raise ServerError(
                "unknown_simulation",
                f"there is no simulation {_shown(key)}: it was closed, or the server has "
                "restarted. Open it again.",
            )
        return session


def _read_structure(keys: Any, frames: list[Any]) -> Structure:
    elements, pbc = (
        (keys.get("elements"), keys.get("pbc")) if isinstance(keys, dict) else (None, None)
    )
    if not (
        isinstance(pbc, list) and len(pbc) == 3 and all(isinstance(flag, bool) for flag in pbc)
    ):
        raise _bad(f"structure.pbc is {_shown(pbc)}. Give three of true and false.")
    if not (
        isinstance(elements, list)
        and all(isinstance(e, str) and e in atomic_numbers for e in elements)
    ):
        raise _bad(f"structure.elements is {_shown(elements)}. Give a list of chemical symbols.")
    _expect(frames, "species", "positions", "cell")
    species = wire.decode_array(frames[0], "species", wire.INDEX, -1)
    if not len(species) or species.min() < 0 or species.max() >= len(elements):
        raise _bad(
            f"species must give each of one or more atoms a place from 0 to {len(elements) - 1}."
        )
    return Structure.of(
        np.array([atomic_numbers[element] for element in elements])[species],
        wire.decode_array(frames[1], "positions", wire.FLOAT, len(species), 3),
        wire.decode_array(frames[2], "cell", wire.FLOAT, 3, 3),
        np.array(pbc),
    )


def _expect(frames: list[Any], *names: str) -> None:
    if len(frames) != len(names):
        raise _bad(
            f"{len(frames)} frames follow the header, but it needs {', '.join(names) or 'none'}."
        )


def _bad(message: str) -> ServerError:
    return ServerError("bad_message", message)


def _shown(value: Any) -> str:
    return repr(value)[:60]
