"""The Python interface."""

import os
import threading
import weakref
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from apserver.errors import ApserverError, InputError
from apserver.method.result import Result
from apserver.runtime.arrays import Floats
from apserver.setup.loading import Setup


class Potential:
    """A loaded configuration with its worker processes. `apserver.load` makes one."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._turn = threading.Lock()
        self._release = weakref.finalize(self, setup.close)

    def compute(self, positions: ArrayLike, cell: ArrayLike, *, descriptor: bool = True) -> Result:
        """Evaluate positions (atoms, 3) in a cell whose rows are the lattice vectors, in Å.

        With `descriptor=False` the result's `descriptor` is empty, which saves averaging the bulk.
        """
        positions, cell = _as_rows(positions, "positions"), _as_rows(cell, "cell")
        if len(cell) != 3:
            raise InputError(f"cell has shape {cell.shape}. Give its three vectors as rows.")
        with self._turn:
            if not self._release.alive:
                raise ApserverError("this potential is closed. Load it again.")
            return self._setup.compute(self._setup.adaptive, positions, cell, bool(descriptor))

    def close(self) -> None:
        """Stop the workers."""
        with self._turn:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def load(config: str | os.PathLike[str], *, cores: int | None = None) -> Potential:
    """Load a configuration file. `cores` defaults to the CPUs that this process may use."""
    return Potential(Setup(Path(config).expanduser(), cores))


def _as_rows(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.require(np.asarray(values), np.float64, ["C", "W", "A"])
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"{name} has shape {array.shape}. Give rows of x, y and z, in Å.")
    return array
