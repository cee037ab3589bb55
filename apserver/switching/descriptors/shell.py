"""The descriptors "moments" and "strain", which need no pair list.

Their g comes from sums over the nearest shell. The lanes are a group's eight atoms.
"""

from functools import partial
from typing import Any

import numpy as np

from apserver.geometry.ghosts import site_zeros
from apserver.geometry.placement import GROUP, Placement, any_nonzero, groups_of
from apserver.geometry.rows import Rows, add_to_centres, list_rows, rows_of_block, tally_group
from apserver.geometry.sums import deposit, keep_virial, site_virial, total_virial
from apserver.geometry.tally import Totals, deposit_tally, new_tally
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.gradients import Tracked, gradient
from apserver.runtime.simd.lanes import (
    Vec3,
    add_to,
    aligned_empty,
    if_below,
    load,
    load3,
    splat,
    store,
)
from apserver.runtime.simd.records import gather4, scatter_add4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.shell_terms import (
    SHELLS,
    Moments,
    Shell,
    ShellTerms,
    Strain,
    sum_of_squares,
)
from apserver.switching.transition import transition, transition_slope

MOST_SUMS = 24


class ShellDescriptor:
    """The descriptor "moments" or "strain", for one lattice."""

    def __init__(self, name: str, lattice: str, constant: float, team: Team) -> None:
        self.is_signed = name == "strain"
        self.reference_shape: tuple[float, ...] = (
            (1.0, 1.0, 1.0, 0.0, 0.0, 0.0) if self.is_signed else (1.0,)
        )
        self._terms = Strain() if self.is_signed else Moments()
        self._shell, self._constant = SHELLS[lattice], constant
        self.reach, self._team = SHELLS[lattice].reach * constant, team

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        values = np.empty((len(self.reference_shape), len(placed.atoms)))
        self._team.run(
            find_values,
            len(placed.blocks),
            self._terms,
            self._shell,
            self._constant,
            placed,
            values,
        )
        return Field(values, partial(self._add_forces, placed))

    def _add_forces(self, placed: Placement, by_g: Floats, forces: Forces, tasks: int) -> Floats:
        out = forces.totals(placed)
        self._team.run(
            add_forces, tasks, self._terms, self._shell, self._constant, placed, by_g, out
        )
        return total_virial(out[1])


@team_kernel
def find_values(
    tickets: Ints,
    terms: ShellTerms,
    shell: Shell,
    constant: float,
    placed: Placement,
    values: Floats,
) -> None:
    """Fill `values` (components, slots), for a lattice constant in Å."""
    sums = aligned_empty(MOST_SUMS * LANES)
    for block in claimed(tickets, len(placed.blocks)):
        work = rows_of_block(placed, block, shell.reach * constant, sums)
        first, end = groups_of(placed, block)
        for group in range(first, end):
            _sum_terms(terms, shell, constant, placed, group, work, sums)
            _combine(terms, shell, sums, placed.atoms, values, group * LANES, values.shape[1])


@team_kernel
def add_forces(
    tickets: Ints,
    terms: ShellTerms,
    shell: Shell,
    constant: float,
    placed: Placement,
    by_g: Floats,
    out: Totals,
) -> None:
    """Add -Σ (∂E/∂g) ∇g to `out`, given `by_g` (components, slots)."""
    forces, virials, locks, slot_virials = out
    sums, gradients = aligned_empty(MOST_SUMS * LANES), aligned_empty(as_int(0))
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(by_g, first, end):
            continue
        work = rows_of_block(placed, block, shell.reach * constant, sums)
        received, tally = site_zeros(work.patch, 4), new_tally(work.patch, slot_virials)
        for group in range(first, end):
            if any_nonzero(by_g, group, group + 1):
                rows = _sum_terms(terms, shell, constant, placed, group, work, sums)
                _pull_back(terms, shell, sums, by_g, group * LANES, by_g.shape[1])
                if len(gradients) < rows * 4 * LANES:
                    gradients = aligned_empty((rows + 8) * 4 * LANES)
                _push_all(
                    terms, shell, constant, placed, group, work, rows, sums, gradients, received
                )
                tally_group(work, group, rows, gradients, tally)
        deposit(work.patch, received, forces, locks)
        deposit_tally(work.patch, tally, slot_virials, locks)
        keep_virial(site_virial(work.patch, received), virials, block)


@inner
def _bonds(placed: Placement, group: int, constant: float, work: Rows, row: int) -> Vec3:
    """Return a row's bonds in lattice constants. Those to the spare site are out of reach."""
    x, y, z, _ = gather4(work.records, work.sites, row * LANES)
    centres, scale = load3(placed.positions, group * GROUP), 1.0 / constant
    is_atom = load(placed.atoms, group * LANES)
    return (
        if_below(is_atom, 0.0, 9.0, (x - centres[0]) * scale),
        (y - centres[1]) * scale,
        (z - centres[2]) * scale,
    )


@inner
def _sum_terms(
    terms: ShellTerms,
    shell: Shell,
    constant: float,
    placed: Placement,
    group: int,
    work: Rows,
    sums: Floats,
) -> int:
    rows = list_rows(placed, group, shell.reach * constant, work)
    for k in range(MOST_SUMS):
        store(sums, k * LANES, 0.0)
    for row in range(rows):
        _add_terms(terms, shell, _bonds(placed, group, constant, work, row), sums)
    return rows


@inner
def _push_all(
    terms: ShellTerms,
    shell: Shell,
    constant: float,
    placed: Placement,
    group: int,
    work: Rows,
    rows: int,
    sums: Floats,
    gradients: Floats,
    received: Floats,
) -> None:
    """Add the forces to `received`, and note ∂E/∂bond in `gradients`, flat (rows, 4, 8)."""
    own_x = own_y = own_z = zero = splat(0.0)
    for row in range(rows):
        x, y, z = _slopes(terms, shell, _bonds(placed, group, constant, work, row), sums)
        x, y, z = x * (1.0 / constant), y * (1.0 / constant), z * (1.0 / constant)
        for axis, part in enumerate((x, y, z)):
            store(gradients, (4 * row + axis) * LANES, part)
        scatter_add4(received, work.sites, row * LANES, (-x, -y, -z, zero))
        own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    add_to_centres(work, group, (own_x, own_y, own_z), received)


def _terms_of(terms: ShellTerms, shell: Any, bond: list[Tracked]) -> list[Tracked]:
    """w falls with r², which needs no root."""
    square = sum_of_squares(bond) + 1e-30  # the models report an overlap; here it stays finite
    ends = shell[0] * shell[0], shell[1] * shell[1]
    weight = Tracked(
        transition(square.value, *ends), (square, transition_slope(square.value, *ends))
    )
    return terms.of_bond(bond, square, weight)


def _tracked_sums(terms: ShellTerms, sums: Any) -> list[Tracked]:
    return [Tracked(load(sums, k * LANES)) for k in range(terms.sums)]


@traced
def _add_terms(terms: ShellTerms, shell: Any, bond: Vec3, sums: Any) -> None:
    for k, term in enumerate(_terms_of(terms, shell, [Tracked(part) for part in bond])):
        add_to(sums, k * LANES, term.value)


@traced
def _combine(
    terms: ShellTerms, shell: Any, sums: Any, atoms: Any, values: Any, at: int, slots: int
) -> None:
    for k, value in enumerate(terms.combine(_tracked_sums(terms, sums), shell)):
        store(values, at + slots * k, if_below(load(atoms, at), 0.0, 0.0, value.value))


@traced
def _pull_back(terms: ShellTerms, shell: Any, sums: Any, by_g: Any, at: int, slots: int) -> None:
    """Replace each sum with ∂E/∂sum."""
    given = _tracked_sums(terms, sums)
    weights = [load(by_g, at + slots * k) for k in range(terms.components)]
    for k, slope in enumerate(gradient(terms.combine(given, shell), weights, given)):
        store(sums, k * LANES, slope)


@traced
def _slopes(terms: ShellTerms, shell: Any, bond: Vec3, by_sums: Any) -> Vec3:
    """Return ∂E/∂bond."""
    given = [Tracked(part) for part in bond]
    weights = [load(by_sums, k * LANES) for k in range(terms.sums)]
    x, y, z = gradient(_terms_of(terms, shell, given), weights, given)
    return x, y, z
