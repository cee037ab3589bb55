"""One frame of a structure file."""

from dataclasses import dataclass, field
from typing import Any

from apserver.runtime.arrays import Flags, Floats, Ints

MOST_ATOMS = 50_000_000


@dataclass
class Snapshot:
    numbers: Ints  # (atoms,) atomic numbers
    positions: Floats  # (atoms, 3) Å
    cell: Floats  # (3, 3) rows, Å; zero if the file has none
    periodic: Flags | None  # (3,); None if the file does not say
    has_next: bool = False  # whether another frame follows
    # What else the file holds, if the source wants details:
    arrays: dict[str, Any] = field(default_factory=dict)  # by atom, in ASE's units
    info: dict[str, Any] = field(default_factory=dict)
    atoms: Any = None  # or all of it, as ASE read it

    @staticmethod
    def of(atoms: Any) -> "Snapshot":
        return Snapshot(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc, atoms=atoms)

    def as_atoms(self) -> Any:
        from ase import Atoms

        if self.atoms is not None:
            return self.atoms
        periodic = False if self.periodic is None else self.periodic
        atoms = Atoms(self.numbers, self.positions, cell=self.cell, pbc=periodic, info=self.info)
        for name, values in self.arrays.items():
            if name != "velocities":
                atoms.new_array(name, values)
        if "velocities" in self.arrays:  # they become momenta, so after the masses
            atoms.set_velocities(self.arrays["velocities"])
        return atoms
