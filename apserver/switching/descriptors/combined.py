"""The configured descriptors as one vector: x = scale × (g - d⁰) for each component."""

from copy import copy
from functools import partial
from typing import Self

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import Placement
from apserver.models.contract import Evaluator
from apserver.models.triplets.model import Triplets
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.team import Team
from apserver.switching.descriptors.csp import Csp, FreshCsp
from apserver.switching.descriptors.custom import CustomDescriptor
from apserver.switching.descriptors.field import Descriptor, Field, Forces
from apserver.switching.descriptors.novelty import Kinds, Novelty
from apserver.switching.descriptors.novelty_file import novelty_of
from apserver.switching.descriptors.shared_moments import SharedMoments
from apserver.switching.descriptors.shell import ShellDescriptor
from apserver.switching.settings import Part, Switching

BY_ELEMENTS = "species", "novelty"  # all that they know of a structure is its elements


class Descriptors:
    """The descriptors of a configuration, for some atoms, as one vector."""

    def __init__(
        self, settings: Switching, structure: Structure, csp: Csp | FreshCsp | None, team: Team
    ) -> None:
        """`settings` must have the lattice constant, if a descriptor needs one."""
        self.parts = parts = settings.parts
        self.csp, self._team = csp, team
        # Copies share these, so that a swap of elements builds no table.
        self._by_elements: dict[tuple[int, tuple[str, ...]], Descriptor] = {}
        self._by_fast_model: dict[tuple[Triplets, Novelty], SharedMoments | None] = {}

        def build(part: Part) -> Descriptor:
            if part.name == "csp":
                assert csp is not None
                return csp
            if part.name in BY_ELEMENTS:
                return self._for_elements(part, structure.elements)
            if part.is_custom:
                return CustomDescriptor(part, structure)
            assert settings.lattice_constant is not None
            return ShellDescriptor(
                part.name, settings.lattice_name, settings.lattice_constant, team
            )

        self.members = [build(part) for part in parts]
        self.reach = max(member.reach for member in self.members)
        self.shared: SharedMoments | None = None  # stands in for a member, and for the fast model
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

    def changed(self, structure: Structure, origins: Ints, csp: Csp | FreshCsp | None) -> Self:
        """Return those for other atoms or species. `csp` is already theirs."""
        other = copy(self)
        other.members, other.csp, other.shared = list(self.members), csp, None
        for k, (part, member) in enumerate(zip(self.parts, self.members, strict=True)):
            if part.name in BY_ELEMENTS:
                other.members[k] = self._for_elements(part, structure.elements)
            elif isinstance(member, CustomDescriptor):
                other.members[k] = member.changed(structure, origins)
            elif part.name == "csp" and csp is not None:
                other.members[k] = csp
        return other

    def beside(self, fast: Evaluator) -> Self:
        """Return the same descriptors, which share a pass with this fast model if they can."""
        other = copy(self)
        other.shared = None
        for member in self.members:
            if isinstance(fast, Triplets) and isinstance(member, Novelty) and not other.shared:
                if (key := (fast, member)) not in self._by_fast_model:
                    suits = SharedMoments.suits(fast, member)
                    shared = SharedMoments(fast, member, self._team) if suits else None
                    self._by_fast_model[key] = shared
                other.shared = self._by_fast_model[key]
        return other

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        shared = self.shared
        in_use = [shared if shared and each is shared.novelty else each for each in self.members]
        fields = [member.at(positions, cell, placed) for member in in_use]
        if self._is_plain:
            return fields[0]
        values = np.concatenate([field.values for field in fields])
        values -= self._references[:, None]
        values *= self._scales[:, None]
        return Field(values, partial(self._add_forces, fields))

    def kinds_at(self, placed: Placement) -> Kinds:
        """Without "novelty", each element has one."""
        for member in self.members:
            if isinstance(member, Novelty):
                return member.kinds_at(placed)
        return Kinds(np.zeros(len(placed.atoms), np.int64), np.zeros(len(placed.atoms), np.bool_))

    def _for_elements(self, part: Part, elements: tuple[str, ...]) -> Descriptor:
        if (key := (self.parts.index(part), elements)) not in self._by_elements:
            if part.name == "species":
                self._by_elements[key] = Species(part.symbols, elements)
            else:
                self._by_elements[key] = Novelty(novelty_of(part), elements, self._team)
        return self._by_elements[key]

    def _add_forces(self, fields: list[Field], by_x: Floats, forces: Forces, tasks: int) -> Floats:
        by_g = np.split(by_x * self._scales[:, None], self._ends[:-1])
        virial = np.zeros((3, 3))
        for field, own in zip(fields, by_g, strict=True):
            virial += field.add_forces(own, forces, tasks)
        return virial


class Species:
    """The descriptor "species", for one set of elements."""

    reach, is_signed = 0.0, False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(self, chosen: list[str], elements: tuple[str, ...]) -> None:
        self._values = np.isin(elements, chosen).astype(np.float64)
        self._latest: tuple[object, Floats] = None, np.empty(0)

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        if placed.species is not self._latest[0]:  # the atoms have been sorted again, or changed
            values = np.where(placed.atoms < 0, 0.0, self._values[placed.species])
            self._latest = placed.species, values[None]
        return Field(self._latest[1], lambda *_: np.zeros((3, 3)))
