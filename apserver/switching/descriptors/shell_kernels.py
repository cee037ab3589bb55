"""g from sums over the nearest shell, and its forces. The lanes are a group's eight atoms."""

from typing import Any, NamedTuple

import numpy as np

from apserver.geometry.ghosts import (
    Patch,
    entries_near,
    entry_box,
    gather_patch,
    node_box,
    search_group,
    site_of,
    site_records,
    site_zeros,
)
from apserver.geometry.placement import GROUP, Placement, any_nonzero, groups_of
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner, kernel
from apserver.runtime.simd.gradients import Tracked, gradient
from apserver.runtime.simd.lanes import (
    Vec3,
    add_to,
    aligned_empty,
    gather4,
    if_below,
    load,
    load3,
    scatter_add4,
    splat,
    store,
)
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES
from apserver.switching.descriptors.shell_terms import Shell, Terms, sum_of_squares
from apserver.switching.transition import transition, transition_slope

MOST_SUMS = 24


class Work(NamedTuple):
    """The scratch of one block."""

    patch: Patch
    records: Floats  # flat (sites, 4)
    entries: Ints
    found: Ints
    sites: Ints  # flat (rows, 8): a neighbour for each lane, or the spare site
    sums: Floats  # flat (sums, 8); later ∂E/∂sum


@kernel
def find_values(
    tickets: Ints, terms: Terms, shell: Shell, constant: float, placed: Placement, values: Floats
) -> None:
    """Fill `values` (components, slots), for a lattice constant in Å."""
    for block in claimed(tickets, len(placed.blocks)):
        work = _start(placed, block, shell.reach * constant)
        first, end = groups_of(placed, block)
        for group in range(first, end):
            _sum_terms(terms, shell, constant, placed, group, work)
            _combine(terms, shell, work.sums, placed.atoms, values, group * LANES, values.shape[1])


@kernel
def add_forces(
    tickets: Ints,
    terms: Terms,
    shell: Shell,
    constant: float,
    placed: Placement,
    by_g: Floats,
    out: tuple[Floats, Floats, Ints],
) -> None:
    """Add -Σ (∂E/∂g) ∇g, given `by_g` (components, slots). `out` is the sums, virials and locks."""
    sums, virials, locks = out
    own = np.empty(LANES, np.int32)
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(by_g, first, end):
            continue
        work = _start(placed, block, shell.reach * constant)
        received = site_zeros(work.patch, 4)
        for group in range(first, end):
            if any_nonzero(by_g, group, group + 1):
                rows = _sum_terms(terms, shell, constant, placed, group, work)
                _pull_back(terms, shell, work.sums, by_g, group * LANES, by_g.shape[1])
                _push_all(terms, shell, constant, placed, group, work, rows, own, received)
        deposit(work.patch, received, sums, locks)
        keep_virial(site_virial(work.patch, received), virials, block)


@helper
def _start(placed: Placement, block: int, reach: float) -> Work:
    patch = gather_patch(placed, node_box(placed, placed.blocks[block]), reach, as_int(0))
    room = (patch.size + 2) * LANES * LANES
    entries, found = np.empty(patch.size + LANES, np.int32), np.empty(room, np.int32)
    sites, sums = np.empty(room, np.int32), aligned_empty(MOST_SUMS * LANES)
    return Work(patch, site_records(patch, placed.species), entries, found, sites, sums)


@inner
def _list_neighbours(placed: Placement, group: int, reach: float, work: Work) -> int:
    """Fill `work.sites` and return its number of rows. An atom is not its own neighbour."""
    patch = work.patch
    entry = site_of(patch, group * LANES) // LANES
    near = entries_near(patch, entry_box(patch, entry), reach, work.entries)
    starts, ends = search_group(patch, entry, reach, work.entries[:near], work.found)
    rows = 0
    for lane in range(LANES):
        if placed.atoms[group * LANES + lane] >= 0:
            rows = max(rows, ends[lane] - starts[lane] - 1)
    for row in range(rows + 1):
        store(work.sites, row * LANES, float(patch.size * LANES))
    for lane in range(LANES):
        if placed.atoms[group * LANES + lane] >= 0:
            at = lane
            for k in range(np.uint64(starts[lane]), np.uint64(ends[lane])):
                work.sites[np.uint64(at)] = work.found[k]
                at += LANES * (work.found[k] != entry * LANES + lane)
            work.sites[at] = patch.size * LANES
    return rows


@inner
def _bonds(placed: Placement, group: int, constant: float, work: Work, row: int) -> Vec3:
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
    terms: Terms, shell: Shell, constant: float, placed: Placement, group: int, work: Work
) -> int:
    rows = _list_neighbours(placed, group, shell.reach * constant, work)
    for k in range(MOST_SUMS):
        store(work.sums, k * LANES, 0.0)
    for row in range(rows):
        _add_terms(terms, shell, _bonds(placed, group, constant, work, row), work.sums)
    return rows


@inner
def _push_all(
    terms: Terms,
    shell: Shell,
    constant: float,
    placed: Placement,
    group: int,
    work: Work,
    rows: int,
    own: Ints,
    received: Floats,
) -> None:
    own_x = own_y = own_z = zero = splat(0.0)
    for row in range(rows):
        x, y, z = _slopes(terms, shell, _bonds(placed, group, constant, work, row), work.sums)
        x, y, z = x * (1.0 / constant), y * (1.0 / constant), z * (1.0 / constant)
        scatter_add4(received, work.sites, row * LANES, (-x, -y, -z, zero))
        own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
    for lane in range(LANES):
        own[lane] = site_of(work.patch, group * LANES + lane)
    scatter_add4(received, own, 0, (own_x, own_y, own_z, zero))


def _terms_of(terms: Terms, shell: Any, bond: list[Tracked]) -> list[Tracked]:
    """w falls with r², which needs no root."""
    square = sum_of_squares(bond) + 1e-30  # the models report an overlap; here it stays finite
    ends = shell[0] * shell[0], shell[1] * shell[1]
    weight = Tracked(
        transition(square.value, *ends), (square, transition_slope(square.value, *ends))
    )
    return terms.of_bond(bond, square, weight)


def _tracked_sums(terms: Terms, sums: Any) -> list[Tracked]:
    return [Tracked(load(sums, k * LANES)) for k in range(terms.sums)]


@traced
def _add_terms(terms: Terms, shell: Any, bond: Vec3, sums: Any) -> None:
    for k, term in enumerate(_terms_of(terms, shell, [Tracked(part) for part in bond])):
        add_to(sums, k * LANES, term.value)


@traced
def _combine(
    terms: Terms, shell: Any, sums: Any, atoms: Any, values: Any, at: int, slots: int
) -> None:
    for k, value in enumerate(terms.combine(_tracked_sums(terms, sums), shell)):
        store(values, at + slots * k, if_below(load(atoms, at), 0.0, 0.0, value.value))


@traced
def _pull_back(terms: Terms, shell: Any, sums: Any, by_g: Any, at: int, slots: int) -> None:
    """Replace each sum with ∂E/∂sum."""
    given = _tracked_sums(terms, sums)
    weights = [load(by_g, at + slots * k) for k in range(terms.components)]
    for k, slope in enumerate(gradient(terms.combine(given, shell), weights, given)):
        store(sums, k * LANES, slope)


@traced
def _slopes(terms: Terms, shell: Any, bond: Vec3, by_sums: Any) -> Vec3:
    """Return ∂E/∂bond."""
    given = [Tracked(part) for part in bond]
    weights = [load(by_sums, k * LANES) for k in range(terms.sums)]
    x, y, z = gradient(_terms_of(terms, shell, given), weights, given)
    return x, y, z
