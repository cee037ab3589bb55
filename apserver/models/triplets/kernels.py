"""Σ_i w_i E_i for the triplets, E_i = E⁰ + Σ_t (c_t + c′_t (ρ_i - ρ⁰)) P_it, in one pass."""

from typing import NamedTuple

from apserver.geometry.ghosts import site_of, site_zeros
from apserver.geometry.placement import Placement, any_nonzero, groups_of
from apserver.geometry.rows import Rows, list_rows, rows_of_block, tally_group
from apserver.geometry.sums import deposit, keep_virial, site_virial
from apserver.geometry.tally import Totals, deposit_tally, new_tally
from apserver.models.triplets.moments import (
    Channels,
    Degree,
    MomentScratch,
    clear_adjoints,
    find_moments,
    new_moments,
    push_neighbours,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, inner
from apserver.runtime.simd.lanes import add_to, if_below, in_double, load, splat, splat_as
from apserver.runtime.simd.records import load_rows4, store_rows4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES, Vec
from apserver.runtime.team_kernel import team_kernel


class TripletTerms(NamedTuple):
    """The products of moments that make up E_i, and their coefficients."""

    moments: Ints  # (terms, 3) the offsets of both factors, and their length, in floats
    coefficients: Floats  # (species, terms, 2) c and c′, eV
    isolated: Floats  # (species,) E⁰, eV
    density: float  # ρ⁰


@team_kernel
def add_triplets(
    tickets: Ints,
    degree: Degree,
    channels: Channels,
    terms: TripletTerms,
    placed: Placement,
    weights: Floats,
    out: Totals,
) -> None:
    """Add forces and each E_i to the sums of `out`."""
    sums, virials, locks, slot_virials = out
    work = new_moments(channels, as_int(0))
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
                work = new_moments(channels, count + 8)
            find_moments(degree, channels, group, rows, count, work)
            weight = load(weights, group * LANES)
            add_group(degree, channels, terms, placed, group, weight, rows, count, work, received)
            tally_group(rows, group, count, work.gradients, tally)
        deposit(rows.patch, received, sums, locks)
        deposit_tally(rows.patch, tally, slot_virials, locks)
        keep_virial(site_virial(rows.patch, received), virials, block)


@inner
def add_group(
    degree: Degree,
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
    species = splat_as(work.values, load(placed.species, group * LANES))
    energy = _contract(terms, species, splat_as(work.values, weight), work)
    push_neighbours(degree, channels, group, rows, count, work, received)
    site = site_of(rows.patch, group * LANES)
    x, y, z, scalar = load_rows4(received, site)
    store_rows4(received, site, (x, y, z, scalar + energy))


@inner
def _contract(terms: TripletTerms, species: Vec, weight: Vec, work: MomentScratch) -> Vec:
    """Return E_i, and put ∂(w_i E_i)/∂A in `work.adjoints`.

    E_i is summed in float64: its terms cancel, and noise in it stops a minimiser.
    """
    clear_adjoints(work)
    like = work.values
    isolated = splat(terms.isolated[0])
    density = in_double(load(work.values, 0)) - terms.density
    zero = energy = by_density = splat(0.0)
    for a in range(1, len(terms.isolated)):
        isolated = if_below(species, a - 0.5, isolated, terms.isolated[a])
    for t in range(len(terms.moments)):
        plain = splat(terms.coefficients[0, t, 0])
        by_rho = splat(terms.coefficients[0, t, 1])
        for a in range(1, len(terms.isolated)):
            plain = if_below(species, a - 0.5, plain, terms.coefficients[a, t, 0])
            by_rho = if_below(species, a - 0.5, by_rho, terms.coefficients[a, t, 1])
        coefficient = plain + by_rho * density
        one, other, product = terms.moments[t, 0], terms.moments[t, 1], zero
        weighted = weight * splat_as(like, coefficient)
        for at in range(0, terms.moments[t, 2], LANES):
            left, right = load(work.values, one + at), load(work.values, other + at)
            product += in_double(left) * right
            add_to(work.adjoints, one + at, weighted * right)
            add_to(work.adjoints, other + at, weighted * left)
        energy += coefficient * product
        by_density += by_rho * product
    add_to(work.adjoints, 0, weight * by_density)
    return isolated + energy
