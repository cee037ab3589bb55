"""An ASE calculator that needs no server."""

import os
from typing import Any

from apserver.errors import InputError
from apserver.potential import load
from apserver_clients.ase import AdaptiveCalculator

__all__ = ["InProcessCalculator"]


class InProcessCalculator(AdaptiveCalculator):
    """Loads a configuration as `apserver.load` does. λ is in `results["lambda"]`."""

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
        self._potential.close()
