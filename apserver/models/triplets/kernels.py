"""Σ_i w_i E_i for the triplets, E_i = E⁰ + Σ_t (c_t + c′_t (ρ_i - ρ⁰)) P_it, in one pass."""

from functools import partial
from typing import Any, NamedTuple

from apserver.geometry.ghosts import site_of, site_zeros
from apserver.geometry.placement import Placement, any_nonzero, groups_of
from apserver.geometry.rows import Rows, list_rows, rows_of_block, tally_group
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.geometry.tally import Totals, deposit_tally, new_tally
from apserver.models.triplets.layout import Layout
from apserver.models.triplets.moments import (
    Channels,
    MomentScratch,
    find_moments,
    new_moments,
    push_neighbours,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.lanes import (
    add_to,
    dot,
    if_equal,
    in_double,
    load,
    settle,
    splat,
    store,
    sums_in_loop,
)
from apserver.runtime.simd.records import load_rows4, store_rows4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.tracing import traced
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel


class TripletTerms(NamedTuple):
    """The terms of E_i as ½ Σ_lm Σ_cc′ A_clm (K_lcc′ + K′_lcc′ (ρ - ρ⁰)) A_c′lm."""

    columns: Ints  # (l, c) the place among all channels of each that has that l
    matrices: Floats  # (l, c, c′, elements, 2) K and K′, eV; c and c′ count as in `columns`
    isolated: Floats  # (elements,) E⁰, eV
    density: float  # ρ⁰


@team_kernel
def add_triplets(
    tickets: Ints,
    layout: Layout,
    channels: Channels,
    terms: TripletTerms,
    placed: Placement,
    weights: Floats,
    out: Totals,
) -> None:
    """Add forces and each E_i to the sums of `out`."""
    sums, virials, locks, slot_virials = out
    work = new_moments(layout, channels, as_int(0))
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        if not any_nonzero(weights, first, end):
            continue
        rows = rows_of_block(placed, block, channels.cutoff, work.values)
        received, tally = site_zeros(rows.patch, 4), new_tally(rows.patch, slot_virials)
        for group in range(first, end):
            if not any_nonzero(weights, group, group + 1):
                continue
            count = list_rows(placed, group, channels.cutoff, rows)
            if count > work.room:
                work = new_moments(layout, channels, count + 8)
            find_moments(layout, channels, group, rows, count, work)
            weight = load(weights, group * LANES)
            add_group(layout, channels, terms, placed, group, weight, rows, count, work, received)
            tally_group(rows, group, count, work.directions, tally)
        deposit(rows.patch, received, sums, locks)
        deposit_tally(rows.patch, tally, slot_virials, locks)
        keep_virial(site_virial(rows.patch, received), virials, block)


@inner
def add_group(
    layout: Layout,
    channels: Channels,
    terms: TripletTerms,
    placed: Placement,
    group: int,
    weight: Vec,
    rows: Rows,
    count: int,
    work: MomentScratch,
    received: Floats,
) -> None:
    """From the moments in `work`, add a group's forces and E_i to flat (sites, 4) records."""
    species = load(placed.species, group * LANES)
    energy = _contract(layout, terms, species, channels.species, weight, work.values, work.adjoints)
    push_neighbours(layout, channels, group, rows, count, work, received)
    site = site_of(rows.patch, group * LANES)
    x, y, z, scalar = load_rows4(received, site)
    store_rows4(received, site, (x, y, z, scalar + energy))


@traced
def _contract(
    layout: Layout,
    terms: Any,
    species: Vec,
    of_elements: Any,
    weight: Vec,
    values: Any,
    adjoints: Any,
) -> Vec:
    """Return E_i, and put ∂(w_i E_i)/∂A in `adjoints`.

    E_i is summed in float64: its terms cancel, and noise in it stops a minimiser.
    """
    columns, matrices, isolated, usual_density = terms
    density, size = in_double(load(values, 0)) - usual_density, len(layout.channels)

    def own(table: Any, at: Any, step: int) -> Vec:
        """Return each lane's entry of a table that has one for every element."""
        found: Vec = table[at]
        for e in range(1, layout.elements):
            found = if_equal(species, of_elements[e], table[at + e * step], found)
        return found

    def of_channel(l: int, c: Any) -> list[Vec]:
        """Return twice the parts of E_i and of ∂E_i/∂ρ that go with one channel's A_lm."""
        others = layout.having(l)
        places = [((l * size + c) * size + n) * (2 * layout.elements) for n in range(len(others))]
        by_rho = [own(matrices, at + 1, 2) for at in places]
        row = [own(matrices, at, 2) + k * density for at, k in zip(places, by_rho, strict=True)]
        first, energy, by_density = columns[l * size + c] * layout.width, splat(0.0), splat(0.0)
        for m in range(-l, l + 1):
            moments = [in_double(load(values, layout.moment(other, l, m))) for other in others]
            at, slope = first + (l * l + l + m) * LANES, dot(row, moments)
            moment = in_double(load(values, at))
            energy, by_density = energy + moment * slope, by_density + moment * dot(by_rho, moments)
            store(adjoints, at, weight * slope)
            settle((energy, by_density))
        return [energy, by_density]

    counts = (len(layout.having(l)) for l in range(layout.degree + 1))
    sums = [sums_in_loop(count, 2, partial(of_channel, l)) for l, count in enumerate(counts)]
    energy, by_density = (0.5 * sum(rest, first) for first, *rest in zip(*sums, strict=True))
    add_to(adjoints, 0, weight * by_density)
    return Vec.of(own(isolated, 0, 1) + energy)
