"""An ASE calculator that needs no server."""

import os
from typing import Any

from apserver.errors import InputError
from apserver.potential import load
from apserver_clients.ase import AdaptiveCalculator

__all__ = ["InProcessCalculator"]


class InProcessCalculator(AdaptiveCalculator):
    """An ASE calculator that needs no server. λ of the latest step is in `results["lambda"]`.

    It gives the energy, forces and stress, and the energy and stress of each atom.

    Args:
        config: The TOML file, as `apserver calibrate` writes it.
        cores: The most that are busy at once. By default, all that this process may use.
        only: "fast" or "precise" uses that model for every atom.
    """

    _error = InputError

    def __init__(
        self, config: str | os.PathLike[str], *, cores: int | None = None, only: str | None = None
    ) -> None:
        super().__init__()
        self._potential = load(config, cores=cores, only=only)
        structure = self._potential._inputs.structure
        self._numbers, self._pbc = structure.numbers, structure.periodic
        self._geometry = structure.positions, structure.cell

    def _compute(self, positions: Any, cell: Any, **options: Any) -> Any:
        return self._potential.compute(positions, cell, descriptor=False, **options)

    def close(self) -> None:
        """Stop the workers. A `with` block does that too."""
        self._potential.close()
