"""The Python interface."""

import os
import threading
import weakref
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from apserver.errors import ApserverError, InputError
from apserver.formats.structure import Structure
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.setup.inputs import Inputs
from apserver.setup.loading import load_system, start_system
from apserver.setup.request import Change, Request
from apserver.setup.system import System


class Potential:
    """A loaded configuration with its worker processes. `apserver.load` makes one.

    A copy, whether by `copy`, `pickle` or a fork, gives the same results. It starts workers of its
    own when it is first used, and reads no file again.
    """

    def __init__(
        self,
        inputs: Inputs,
        cores: int | None,
        is_closed: bool = False,
        reference: Structure | None = None,
    ) -> None:
        self._inputs, self._cores, self._is_closed = inputs, cores, is_closed
        self._reference = reference  # if it is not the configuration's structure
        self._system: System | None = None
        self._turn = threading.Lock()
        _POTENTIALS.add(self)

    def compute(
        self,
        positions: ArrayLike,
        cell: ArrayLike,
        *,
        descriptor: bool = True,
        atom_virials: bool = False,
        numbers: ArrayLike | None = None,
        origins: ArrayLike | None = None,
        only: str | None = None,
    ) -> Result:
        """Evaluate positions (atoms, 3) in a cell whose rows are the lattice vectors, in Å.

        Args:
            positions: Those of all atoms, wrapped into the cell or not.
            cell: The vector of an open direction is ignored.
            descriptor: False leaves the result's `descriptor` empty, which saves some time.
            atom_virials: True fills the result's `atom_virials`.
            numbers: The atomic numbers, whenever the atoms are not those of the structure.
            origins: With `numbers`, each atom's index in the structure, or -1 for a new atom.
                By default the atoms of the structure come first, in their order.
            only: One part, as in `load`, for this call alone.

        Raises:
            InputError: The atoms cannot be evaluated, as when two of them overlap.
            ApserverError: The potential is closed, or the audit has stopped the run.
        """
        positions, cell = _as_rows(positions, "positions"), _as_rows(cell, "cell")
        if len(cell) != 3:
            raise InputError(f"cell has shape {cell.shape}. Give its three vectors as rows.")
        change = _change_of(
            numbers,
            origins,
            len(positions),
            len((self._reference or self._inputs.structure).species),
        )
        request = Request(positions, cell, bool(descriptor), bool(atom_virials), change, only)
        with self._turn:
            return self._running().compute(request)

    def close(self) -> None:
        """Stop the workers. A `with` block does that too."""
        with self._turn:
            self._is_closed = True
            if self._system is not None:
                self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Potential, (self._inputs, self._cores, self._is_closed, self._reference)

    def __deepcopy__(self, _: object) -> "Potential":
        return Potential(
            self._inputs, self._cores, self._is_closed, self._reference
        )  # the inputs never change

    def _own(self, system: System) -> System:
        self._release, self._loaded = weakref.finalize(self, system.close), system
        self._system = system if self._reference is None else system.open(self._reference)
        return self._system

    def _running(self) -> System:
        if self._is_closed:
            raise ApserverError("this potential is closed. Load it again.")
        return self._system or self._start_copy()

    def _start_from(self, reference: Structure) -> None:
        """Take another reference structure, with the same models and workers."""
        with self._turn:
            self._running()
            self._system, self._reference = self._loaded.open(reference), reference

    def _start_copy(self) -> System:
        inputs = self._inputs
        if inputs.config.extra:
            raise ApserverError(
                f"{inputs.path} has [[extra]], whose provider can answer only the potential that "
                "was loaded, and not a copy or a forked child. Load a configuration with another "
                "address for each, or share one `apserver serve`."
            )
        return self._own(start_system(lambda: inputs, self._cores))

    def _leave_to_parent(self) -> None:
        """After a fork, the workers and their memory are the parent's, and no thread has come."""
        self._turn = threading.Lock()
        if self._system is not None and self._release.detach():
            self._system.setup.pool.disown()
        self._system = None


_POTENTIALS: weakref.WeakSet[Potential] = weakref.WeakSet()


def _after_fork() -> None:
    for potential in _POTENTIALS:
        potential._leave_to_parent()


os.register_at_fork(after_in_child=_after_fork)


def load(
    config: str | os.PathLike[str], *, cores: int | None = None, only: str | None = None
) -> Potential:
    """Load a configuration file.

    Args:
        config: The TOML file, as `apserver calibrate` writes it.
        cores: The most that are busy at once. By default, all that this process may use.
        only: "fast" or "precise" uses that model for every atom. "correction" gives the mixed
            potential less the fast model alone.

    Raises:
        InputError: The configuration, or a file that it names, is wrong.
    """
    system = load_system(Path(config), cores, only)
    potential = Potential(system.setup.inputs, cores)
    potential._own(system)
    return potential


def _change_of(
    numbers: ArrayLike | None, origins: ArrayLike | None, count: int, known: int
) -> Change | None:
    if numbers is None:
        if origins is not None:
            raise InputError("origins is given without numbers. Give both.")
        return None
    if origins is None:
        origins = np.where(np.arange(count) < known, np.arange(count), -1)
    try:
        return Change(np.asarray(numbers), np.asarray(origins))
    except ValueError as error:
        raise InputError(f"numbers or origins is not a list of integers ({error}).") from None


def _as_rows(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.require(np.asarray(values), np.float64, ["C", "W", "A"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"{name} has shape {array.shape}. Give rows of x, y and z, in Å.")
    return array
