"""The Python client."""

import copy
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.util import Finalize
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from apserver_clients import wire
from apserver_clients.access import default_endpoint
from apserver_clients.channel import Connection
from apserver_clients.errors import AccuracyWarning, ClientError, ModelChangedError, ServerError
from apserver_clients.reference import Reference, decode_reference, encode_reference
from apserver_clients.simulation import Simulation

_COLUMNS = {"atom_virials": (6,)}


@dataclass(frozen=True)
class Result:
    """One evaluation. The last four are None unless they were asked for.

    Attributes:
        energy: In eV.
        forces: (atoms, 3), in eV/Å.
        virial: (3, 3), minus the stress times the volume, in eV.
        atom_energies: (atoms,), in eV.
        switching: (atoms,) λ, which is 1 for a fast atom and 0 for a precise one.
        descriptor: (atoms,) d, from which λ follows.
        atom_virials: (atoms, 6) xx yy zz yz xz xy, which sum to the virial.
    """

    energy: float
    forces: wire.Array
    virial: wire.Array
    atom_energies: wire.Array | None = None
    switching: wire.Array | None = None
    descriptor: wire.Array | None = None
    atom_virials: wire.Array | None = None


class Client:
    """One simulation on a server. Use it from one thread at a time.

    A copy, whether forked, pickled or made by `copy`, opens its own simulation when first used.

    Args:
        endpoint: Such as "tcp://node7:5555". By default, this user's private socket.
        timeout: Seconds for one request, which also cover waiting for the server to start.
        key: A client's file from `apserver keygen`. By default, that of `$APSERVER_KEY`.
    """

    def __init__(
        self,
        endpoint: str | None = None,
        *,
        timeout: float = 300.0,
        key: str | os.PathLike[str] | None = None,
    ) -> None:
        self.timeout = timeout
        self._route = Connection(
            endpoint or default_endpoint(), key or os.environ.get("APSERVER_KEY")
        )
        self._held: Simulation | None = Simulation(self._route)
        self._opening = wire.encode({"op": "open"})
        self._opened: wire.Header | None = None  # its fingerprints bind every copy too

    def open(
        self,
        reference: Any = None,
        *,
        fixed: Sequence[Mapping[str, Any]] | None = None,
        name: str | None = None,
    ) -> None:
        """Start a simulation. Without this call, the first `compute` uses the server's structure.

        Args:
            reference: A `Reference` or an `ase.Atoms`, which is copied.
            fixed: Entries as in `[[switching.fixed]]`, in place of the server's.
            name: What `apserver status` shows.
        """
        header: wire.Header = {"op": "open", "name": name}
        header["fixed"] = json.loads(json.dumps(fixed, default=_as_list))
        frames: list[wire.Array] = []
        if reference is not None:
            header["structure"], frames = encode_reference(reference)
        opening = wire.encode(header, *frames)
        opened, _ = self._ask(opening)
        own = self._own()
        own.end(own.key)
        self._opening, self._opened, own.key = opening, opened, opened["simulation"]

    def compute(
        self,
        positions: ArrayLike,
        cell: ArrayLike,
        *,
        want: Sequence[str] = (),
        numbers: ArrayLike | None = None,
        origins: ArrayLike | None = None,
        only: str | None = None,
    ) -> Result:
        """Evaluate positions (atoms, 3) in a cell whose rows are the lattice vectors, in Å.

        Args:
            positions: Those of all atoms, wrapped into the cell or not.
            cell: The vector of an open direction is ignored.
            want: Any of "atom_energies", "switching", "descriptor" and "atom_virials".
            numbers: The atomic numbers, whenever the atoms are not those of the reference.
            origins: With `numbers`, each atom's index in the reference, or -1 for a new atom.
                By default the atoms of the reference come first, in their order.
            only: "fast" or "precise" uses that model for every atom. "correction" gives the mixed
                potential less the fast model alone.

        Raises:
            ServerError: The server has refused the request.
            NoAnswerError: The time has run out.
            ModelChangedError: The server has come back with another potential.
        """
        geometry = wire.floats(positions), wire.floats(cell)
        if geometry[0].shape[1:] != (3,) or geometry[1].shape != (3, 3):
            raise ClientError(
                f"positions and cell have shapes {geometry[0].shape} and {geometry[1].shape}. "
                "Give (atoms, 3) and (3, 3)."
            )
        want = [want] if isinstance(want, str) else list(want)
        key = self._own().key or self._open_again()
        asked: wire.Header = {"op": "compute", "want": want}
        if only is not None:
            asked["only"] = only
        if changes := self._changes(len(geometry[0]), numbers, origins):
            asked["changed"] = True
        while True:
            request = wire.encode({**asked, "simulation": key}, *geometry, *changes)
            try:
                header, frames = self._ask(request)
                break
            except ServerError as error:
                if error.kind != "unknown_simulation":
                    raise
            key = self._open_again()  # the server has restarted, or closed it as idle
        for text in header.get("warnings", ()):
            warnings.warn(text, AccuracyWarning, stacklevel=2)
        return Result(
            header["energy"],
            wire.decode_array(frames[0], "forces", wire.FLOAT, -1, 3),
            wire.decode_array(frames[1], "virial", wire.FLOAT, 3, 3),
            **{
                name: wire.decode_array(frame, name, wire.FLOAT, -1, *_COLUMNS.get(name, ()))
                for name, frame in zip(want, frames[2:], strict=True)
            },
        )

    def structure(self) -> Reference:
        """Return the structure of the server's configuration."""
        header, frames = self._ask(wire.encode({"op": "structure"}))
        return decode_reference(header["structure"], frames)

    def status(self) -> dict[str, Any]:
        """Return what `apserver status --json` shows."""
        return dict(self._ask(wire.encode({"op": "status"}))[0]["status"])

    def close(self) -> None:
        """End the simulation and the connection. A `with` block does that too."""
        own = self._own()
        own.end(own.key)
        self._opened = own.key = None
        own.channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": None}

    def _own(self) -> Simulation:
        if self._held is None or self._held.is_inherited:
            self._held = Simulation(copy.copy(self._route))
            # A pool makes a copy for each task, and no one closes those: they would fill the
            # server. Unlike weakref.finalize, this also runs when a multiprocessing child ends.
            Finalize(self, self._held.abandon, exitpriority=0)
        return self._held

    def _changes(
        self, count: int, numbers: ArrayLike | None, origins: ArrayLike | None
    ) -> list[wire.Array]:
        """Return the frames that say how the atoms differ from those of the reference."""
        if numbers is None:
            if origins is not None:
                raise ClientError("origins is given without numbers. Give both.")
            return []
        if origins is None:
            assert self._opened is not None
            origins = np.arange(count)
            origins[self._opened["atoms"] :] = -1
        return [_as_indices(numbers, "numbers", count), _as_indices(origins, "origins", count)]

    def _ask(self, frames: list[Any]) -> tuple[wire.Header, list[Any]]:
        return self._own().channel.ask(frames, self.timeout)

    def _open_again(self) -> str:
        opened, _ = self._ask(self._opening)
        before = self._opened or opened
        for part in ("pairs", "model"):
            if opened[part] != before[part]:
                self._own().end(opened["simulation"])
                raise ModelChangedError(
                    f"the server at {self._route.endpoint} has restarted with another {part} "
                    f"fingerprint ({opened[part]}, was {before[part]}), so the energy would jump. "
                    "Start it with the configuration, potentials and structure that it had."
                )
        self._opened, self._own().key = opened, opened["simulation"]
        return str(opened["simulation"])


def _as_indices(values: ArrayLike, name: str, count: int) -> wire.Array:
    array = np.asarray(values)
    if array.shape == (count,) and array.dtype.kind in "iu":
        indices = np.ascontiguousarray(array, wire.INDEX)
        if np.array_equal(indices, array):
            return indices
    raise ClientError(
        f"{name} has shape {array.shape} and type {array.dtype}. "
        f"Give one 32-bit integer for each of the {count} atoms."
    )


def _as_list(value: Any) -> Any:
    """Let `fixed` hold numpy values and ranges."""
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    raise ClientError(f"fixed holds {value!r}. Use numbers, text, lists and dicts.")
