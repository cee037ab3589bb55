"""An ASE calculator that needs no server."""

import os
from pathlib import Path
from typing import Any

from apserver.errors import InputError
from apserver.formats.structure import Structure, read_structure
from apserver.potential import load
from apserver_clients.ase import AdaptiveCalculator, Respa

__all__ = ["InProcessCalculator", "Respa"]


class InProcessCalculator(AdaptiveCalculator):
    """An ASE calculator that needs no server. λ of the latest step is in `results["lambda"]`.

    It gives the energy, forces and stress, and the energy and stress of each atom.

    Args:
        config: The TOML file, as `apserver calibrate` writes it.
        reference: An `ase.Atoms` or a file, in place of the configuration's structure. It matters
            only where the energy depends on one, as with `csp` or atoms that are fixed by index.
        cores: The most that are busy at once. By default, all that this process may use.
        only: "fast" or "precise" uses that model for every atom. "correction" gives the mixed
            potential less the fast model alone.
    """

    _error = InputError

    def __init__(
        self,
        config: str | os.PathLike[str],
        *,
        reference: Any = None,
        cores: int | None = None,
        only: str | None = None,
    ) -> None:
        super().__init__()
        self._potential = load(config, cores=cores, only=only)
        inputs = self._potential._inputs
        try:
            if isinstance(reference, str | os.PathLike):
                self._start(read_structure(Path(reference).expanduser(), inputs.config.types))
            elif reference is not None:
                self._open(reference)
            else:
                self._start(None)
        except BaseException:
            self.close()
            raise

    def _open(self, atoms: Any) -> None:
        if not all(hasattr(atoms, name) for name in ("numbers", "cell", "pbc")) or not len(atoms):
            raise InputError(
                f"reference is {atoms!r:.80}. Give an ase.Atoms with atoms, or a file."
            )
        self._start(Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc))

    def _start(self, reference: Structure | None) -> None:
        if reference is not None:
            self._potential._start_from(reference)
        system = self._potential._running()
        own = system.structure
        self._take_reference(
            own.numbers, own.positions, own.cell, own.periodic, system.needs_reference
        )

    def _compute(self, positions: Any, cell: Any, **options: Any) -> Any:
        return self._potential.compute(positions, cell, descriptor=False, **options)

    def close(self) -> None:
        """Stop the workers. A `with` block does that too."""
        self._potential.close()
