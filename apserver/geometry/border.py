"""What a step asks of the atoms beyond its own, when space is divided among MPI ranks.

A rank's placement then holds *ghosts*: copies of its neighbours' groups. Its blocks cover only its
own groups, so a kernel takes only those as centres, but it may read and add to the ghosts' slots.
"""

from copy import copy
from typing import Self

from apserver.geometry.cell import Basis
from apserver.geometry.placement import Placement, Placer
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.ranks import ONE_RANK
from apserver.runtime.team import Team


class Border:
    """The border of a rank's atoms. This class has none; in a subclass, all ranks call together.

    The first axis of `values` runs over the slots or the groups.
    """

    ranks = ONE_RANK

    def fill(self, *values: Floats) -> None:
        """Give the ghosts their owners' values."""

    def collect(self, *values: Floats) -> None:
        """Move what was added to the ghosts to their owners."""

    def clear(self, *values: Floats) -> None:
        """Set the ghosts' values to 0."""

    def filled(self, values: Floats) -> Floats:
        """Like `fill`, but it leaves its argument as it is."""
        return values

    def own(self, placed: Placement) -> Placement:
        """Return the placement with the ghosts' lanes marked as empty."""
        return placed

    def named(self, placed: Placement) -> Placement:
        """Return the placement with the atoms numbered as the user knows them, for messages."""
        return placed


ALONE = Border()


class Domain(Border):
    """A rank's atoms in space. This class has them all, and `Subdomain` a part with its ghosts."""

    ghosts = 0.0  # groups, on all ranks together

    def __init__(self, species: Ints, team: Team, reach: float, labels: Ints | None = None) -> None:
        """`reach` is the widest search, Å. `labels` (atoms,) number the atoms of all ranks."""
        self.placer = Placer(species, team, reach, labels)

    def with_species(self, species: Ints) -> Self:
        """Return the domain of the same atoms, which need not be sorted again."""
        other = copy(self)
        other.placer = self.placer.with_species(species)
        return other

    def place(self, positions: Floats, basis: Basis) -> Placement:
        return self.placer.place(positions, basis)
