"""The configured descriptors as one vector: x = scale × (g - d⁰) for each component."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import Placement
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.team import Team
from apserver.switching.descriptors.csp import Csp
from apserver.switching.descriptors.custom import Custom
from apserver.switching.descriptors.field import Descriptor, Field, Forces
from apserver.switching.descriptors.novelty import Novelty
from apserver.switching.descriptors.novelty_file import NoveltyFile, parse_novelty
from apserver.switching.descriptors.shell import ShellDescriptor, lattice_constant_of
from apserver.switching.descriptors.species import Species
from apserver.switching.settings import Part, PartWithSource, Switching

BY_ELEMENTS = "species", "novelty"  # all that they know of a structure is its elements


@lru_cache(4)  # a calibration sets up a thousand structures
def _parsed(path: str, text: str) -> NoveltyFile:
    return parse_novelty(Path(path), text)


class Descriptors:
    def __init__(
        self,
        settings: Switching,
        structure: Structure,
        make_csp: Callable[[], Csp],
        team: Team,
    ) -> None:
        self.parts = parts = settings.parts
        self._team = team
        self._by_elements: dict[tuple[int, tuple[str, ...]], Descriptor] = {}  # copies share it
        self.lattice_constant = settings.lattice_constant
        if settings.needs_shell and self.lattice_constant is None:
            self.lattice_constant = lattice_constant_of(structure, settings.lattice_name)

        def build(part: Part) -> Descriptor:
            if part.name == "csp":
                return make_csp()
            if part.name in BY_ELEMENTS:
                return self._for_elements(part, structure.elements)
            if part.is_custom:
                return Custom(part, structure)
            assert self.lattice_constant is not None
            return ShellDescriptor(part.name, settings.lattice_name, self.lattice_constant, team)

        self.members = [build(part) for part in parts]
        self.in_use = list(self.members)  # a faster equal may take a member's place
        shapes = [np.array(member.reference_shape) for member in self.members]
        self._ends = np.cumsum([len(shape) for shape in shapes])
        self._scales = np.repeat([part.scale for part in parts], np.diff(self._ends, prepend=0))
        references = [part.reference * own for part, own in zip(parts, shapes, strict=True)]
        self._references = np.concatenate(references)
        self._is_plain = len(parts) == 1 and parts[0].scale == 1 and parts[0].reference == 0
        # Then d is the average itself, and bounds can clear the bulk.
        self.is_one_positive = (
            len(parts) == 1 and parts[0].reference == 0 and not self.members[0].is_signed
        )
        self.csp = next((member for member in self.members if isinstance(member, Csp)), None)

    def changed(self, structure: Structure, origins: Ints, csp: Csp | None) -> "Descriptors":
        """Return those for other atoms or species. `csp` is already renumbered."""
        other = copy(self)
        other.members, other.csp = list(self.members), csp
        for k, (part, member) in enumerate(zip(self.parts, self.members, strict=True)):
            if part.name in BY_ELEMENTS:
                other.members[k] = self._for_elements(part, structure.elements)
            elif isinstance(member, Custom):
                other.members[k] = member.changed(structure, origins)
            elif isinstance(member, Csp) and csp is not None:
                other.members[k] = csp
        other.in_use = list(other.members)
        return other

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        fields = [member.at(positions, cell, placed) for member in self.in_use]
        if self._is_plain:
            return fields[0]
        values = np.concatenate([field.values for field in fields])
        values -= self._references[:, None]
        values *= self._scales[:, None]
        return Field(values, partial(self._add_forces, fields))

    def _for_elements(self, part: Part, elements: tuple[str, ...]) -> Descriptor:
        if (key := (self.parts.index(part), elements)) not in self._by_elements:
            if part.name == "species":
                self._by_elements[key] = Species(part.symbols, elements)
            else:
                assert isinstance(part, PartWithSource)
                file = _parsed(part.path, part.source)
                self._by_elements[key] = Novelty(file, elements, self._team)
        return self._by_elements[key]

    def _add_forces(self, fields: list[Field], by_x: Floats, forces: Forces, tasks: int) -> Floats:
        by_g = np.split(by_x * self._scales[:, None], self._ends[:-1])
        virial = np.zeros((3, 3))
        for field, own in zip(fields, by_g, strict=True):
            virial += field.add_forces(own, forces, tasks)
        return virial
