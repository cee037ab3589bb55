"""An ASE calculator that asks a server."""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from ase.calculators.calculator import Calculator, all_changes
from ase.data import chemical_symbols
from ase.outputs import Properties
from ase.symbols import symbols2numbers

from apserver_clients.client import Client
from apserver_clients.errors import ClientError
from apserver_clients.origins import Origins
from apserver_clients.respa import Respa

__all__ = ["APServerCalculator", "Respa"]


def properties_of(result: Any, atoms: Any) -> dict[str, Any]:
    """Name a result's parts as ASE does. A cell with no volume has no stress."""
    found = {"energy": result.energy, "forces": result.forces, "energies": result.atom_energies}
    if atoms.cell.rank == 3:
        found["stress"] = -result.virial.ravel()[[0, 4, 8, 5, 2, 1]] / atoms.get_volume()
        if (virials := getattr(result, "atom_virials", None)) is not None and len(virials):
            found["stresses"] = -virials / atoms.get_volume()
    return found


def mismatch(atoms: Any, numbers: Any) -> str | None:
    """Say how some atoms differ from the atomic numbers of a reference structure."""
    if len(atoms) != len(numbers):
        return f"the request has {len(atoms)} atoms, but the structure has {len(numbers)}"
    if len(wrong := np.flatnonzero(atoms.numbers != numbers)):
        expected = chemical_symbols[numbers[wrong[0]]]
        return (
            f"atom {wrong[0]} is {atoms.symbols[wrong[0]]}, but in the structure it is {expected}"
        )
    return None


class AdaptiveCalculator(Calculator):
    """The part that the remote and the in-process calculator share.

    Where the energy needs no reference, it takes any atoms. Otherwise it follows the reference's.
    """

    implemented_properties: ClassVar[list[str]] = [
        "energy",
        "free_energy",
        "energies",
        "forces",
        "stress",
        "stresses",
    ]
    _error: ClassVar[type[Exception]]
    _numbers: Any
    _pbc: Any
    _geometry: tuple[Any, Any] | None = None
    _origins: Origins | None = None
    _needs_reference = True

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results: dict[str, Any] = {}
        wanted = {"atom_virials": True} if "stresses" in (properties or ()) else {}
        self.results = self._results_for(self.atoms, **wanted)

    def _results_for(self, atoms: Any, **wanted: Any) -> dict[str, Any]:
        origins = self._follow(atoms) if self._needs_reference else None
        changes: dict[str, Any] = origins.changes() if origins else self._as_they_are(atoms)
        result = self._compute(atoms.positions, atoms.cell.array, **changes, **wanted)
        self._origins = origins  # only now, so that a refused request leaves no trace
        more = {"free_energy": result.energy, "lambda": result.switching}
        return properties_of(result, atoms) | more

    def export_properties(self) -> Any:
        """ASE's `Properties` fails on a name that it does not know."""
        return Properties({key: value for key, value in self.results.items() if key != "lambda"})

    def get_spin_polarized(self) -> bool:
        """ASE's stand-in is a reference cycle, which keeps a dropped copy's simulation open."""
        return False

    def __copy__(self) -> Self:
        """Copy each part too, so that closing one calculator leaves the other alone."""
        twin = object.__new__(type(self))
        twin.__dict__ = {name: copy.copy(part) for name, part in vars(self).items()}
        return twin

    def _take_reference(
        self, numbers: Any, positions: Any, cell: Any, pbc: Any, is_needed: bool
    ) -> None:
        self._numbers, self._pbc = np.array(numbers), np.broadcast_to(pbc, 3).copy()
        self._geometry, self._origins = (np.array(positions), np.array(cell)), None
        self._needs_reference = is_needed

    def _as_they_are(self, atoms: Any) -> dict[str, Any]:
        """A simulation has one periodicity, so another one needs a simulation of its own."""
        if (atoms.pbc != self._pbc).any():
            self._open(atoms)
        return {"numbers": atoms.numbers}

    def _open(self, atoms: Any) -> None:
        raise NotImplementedError

    def _follow(self, atoms: Any) -> Origins:
        if (atoms.pbc != self._pbc).any():
            problem = f"pbc is {atoms.pbc.tolist()}, but the structure's is {self._pbc.tolist()}"
        else:
            before = self._origins or Origins(self._numbers, self._pbc, self._geometry)
            if after := before.follow(atoms.numbers, atoms.positions, atoms.cell.array):
                return after
            problem = mismatch(atoms, self._numbers) or "the atoms have changed again"
            problem += ", and too few are where the last call had them to tell which is which"
        raise self._error(
            f"{problem}. This set-up's energy depends on a reference structure, so make a "
            "calculator with reference= these atoms, in this order."
        )

    def _compute(self, positions: Any, cell: Any, **options: Any) -> Any:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class APServerCalculator(AdaptiveCalculator):
    """An ASE calculator that asks a server. λ of the latest step is in `results["lambda"]`.

    It gives the energy, forces and stress, and the energy and stress of each atom.

    Args:
        endpoint: Such as "tcp://node7:5555". By default, this user's private socket.
        reference: An `ase.Atoms`, or a file on this side. By default, the server's structure.
        fixed: Entries as in `[[switching.fixed]]`, in place of the server's.
        timeout: Seconds for one request, which also cover waiting for the server to start.
        key: A client's file from `apserver keygen`. By default, that of `$APSERVER_KEY`.
    """

    _error = ClientError

    def __init__(
        self,
        endpoint: str | None = None,
        reference: Any = None,
        *,
        fixed: Sequence[Mapping[str, Any]] | None = None,
        timeout: float = 300.0,
        key: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(reference, str | os.PathLike):
            from ase.io import read

            reference = read(reference, 0, parallel=False)
        self._client, self._fixed = Client(endpoint, timeout=timeout, key=key), fixed
        try:
            self._open(reference)
        except ClientError:
            self._client.close()
            raise

    def _open(self, atoms: Any) -> None:
        self._client.open(atoms, fixed=self._fixed, name="ASE")
        own = self._client.structure() if atoms is None else atoms
        is_needed = (self._client._opened or {}).get("needs_reference", True)  # an older server's
        numbers = symbols2numbers(list(own.symbols))
        self._take_reference(numbers, own.positions, own.cell, own.pbc, is_needed)

    def _compute(self, positions: Any, cell: Any, **options: Any) -> Any:
        want = ["atom_energies", "switching"]
        want += ["atom_virials"] if options.pop("atom_virials", False) else []
        return self._client.compute(positions, cell, want=want, **options)

    def close(self) -> None:
        """End the simulation and the connection. A `with` block does that too."""
        self._client.close()
