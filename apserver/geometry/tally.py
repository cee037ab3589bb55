"""Per-atom virials: either end of a bond gets half of r ⊗ f, as in LAMMPS.

r points from the centre to the partner and f is the force on the partner. The components are
xx yy zz yz xz xy in eV, where yz is r_y f_z. A task adds them up by site in its *tally*, flat
(2, sites, 4), and then by slot in *slot virials*, (2, groups, 4, 8). Each half of either holds
three components laid out as forces are, so `sums` can carry them. Both are empty unless per-atom
virials are wanted, and kernels test that as they run, so that they are compiled only once.
"""

import numpy as np

from apserver.geometry.ghosts import Patch, site_zeros
from apserver.geometry.placement import Placement
from apserver.geometry.sums import (
    Vec6,
    add_outer,
    deposit,
    deposit_forces_atomically,
    zero_virial,
)
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.jit import as_int, helper, inner
from apserver.runtime.simd.lanes import Vec3, lanes_of, load, load3, splat_as, total
from apserver.runtime.simd.records import gather4, load_rows4, scatter_add4, store_rows4
from apserver.runtime.simd.values import LANES, Vec

NO_ATOM_VIRIALS: Floats = np.empty((0, 6))
NO_SLOT_VIRIALS: Floats = np.empty((2, 0, 4, LANES))
AXES = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]  # of r and of f, for each component
PUSH = 3 * LANES  # where a pair kernel's scratch has f / r, after x, y and z

Totals = tuple[Floats, Floats, Ints, Floats]  # sums, virials by task, locks and slot virials


def zero_slot_virials(placed: Placement, wanted: bool) -> Floats:
    return np.zeros((2, len(placed.positions), 4, LANES)) if wanted else NO_SLOT_VIRIALS


def as_rows(slot_virials: Floats) -> Floats:
    """Return (slots, 6), or (0, 6) if none were wanted."""
    if not slot_virials.size:
        return NO_ATOM_VIRIALS
    return slot_virials[:, :, :3].transpose(1, 3, 0, 2).reshape(-1, 6)


def voigt_outer(bonds: Floats, forces: Floats) -> Floats:
    """Return r ⊗ f, (bonds, 6), for code that has its bonds in plain (bonds, 3) arrays."""
    return bonds[:, AXES[0]] * forces[:, AXES[1]]


@helper
def new_tally(patch: Patch, slot_virials: Floats) -> Floats:
    return site_zeros(patch, as_int(8 if slot_virials.size else 0))


@inner
def deposit_tally(patch: Patch, tally: Floats, slot_virials: Floats, locks: Ints) -> None:
    if len(tally):
        deposit(patch, tally, slot_virials[0], locks)
        deposit(patch, tally[len(tally) // 2 :], slot_virials[1], locks)


@inner
def deposit_tally_atomically(patch: Patch, tally: Floats, slot_virials: Floats) -> None:
    if len(tally):
        deposit_forces_atomically(patch, tally, slot_virials[0])
        deposit_forces_atomically(patch, tally[len(tally) // 2 :], slot_virials[1])


@inner
def halves_of(bond: Vec3, force: Vec3) -> Vec6:
    return add_outer(zero_virial(), bond, (0.5 * force[0], 0.5 * force[1], 0.5 * force[2]))


@inner
def _add_to_sites(tally: Floats, sites: Ints, at: int, halves: Vec6) -> None:
    scatter_add4(tally, sites, at, (halves[0], halves[1], halves[2], 0.0))
    scatter_add4(tally[len(tally) // 2 :], sites, at, (halves[3], halves[4], halves[5], 0.0))


@inner
def _add_to_entry(records: Floats, entry: int, parts: Vec3) -> None:
    x, y, z, spare = load_rows4(records, entry * LANES)
    store_rows4(records, entry * LANES, (x + parts[0], y + parts[1], z + parts[2], spare))


@inner
def _add_to_site(tally: Floats, site: int, halves: Vec6) -> None:
    """Add the sum over the lanes."""
    for k in range(3):
        tally[4 * site + k] += total(halves[k])
        tally[len(tally) // 2 + 4 * site + k] += total(halves[3 + k])


@inner
def tally_partners(
    tally: Floats, centre: int, sites: Ints, span: tuple[int, int], bonds: Floats, columns: int
) -> None:
    """Add central forces between one site and a span of `sites`.

    `bonds` is flat (vectors, columns, 8), and its columns start with x, y, z and f / r.
    """
    own = zero_virial()
    for at in range(span[0], span[1], LANES):
        x, y, z = load3(bonds, columns * at)
        half = 0.5 * load(bonds, columns * at + PUSH)
        force = half * x, half * y, half * z
        _add_to_sites(tally, sites, at, add_outer(zero_virial(), (x, y, z), force))
        own = add_outer(own, (x, y, z), force)
    _add_to_site(tally, centre, own)


@inner
def tally_entry(tally: Floats, centre: int, entry: int, bond: Vec3, push: Vec) -> None:
    """Add central forces between one site and the eight of an entry. `push` is f / r."""
    halves = halves_of(bond, (push * bond[0], push * bond[1], push * bond[2]))
    _add_to_entry(tally, entry, (halves[0], halves[1], halves[2]))
    _add_to_entry(tally[len(tally) // 2 :], entry, (halves[3], halves[4], halves[5]))
    _add_to_site(tally, centre, halves)


@inner
def tally_rows(
    tally: Floats, records: Floats, centres: Ints, sites: Ints, rows: int, gradients: Floats
) -> None:
    """Add the bonds from a vector of centres to rows of their neighbours.

    records    flat (sites, 4), starting with x, y, z
    centres    (lanes,) sites
    sites      flat (rows, lanes)
    gradients  flat (rows, 4, lanes), starting with ∂E/∂r, which is -f
    """
    zero, lanes = splat_as(records, 0.0), lanes_of(records)
    own = nothing = zero, zero, zero, zero, zero, zero
    origin = gather4(records, centres, 0)
    for row in range(rows):
        x, y, z, _ = gather4(records, sites, row * lanes)
        bond = -0.5 * (x - origin[0]), -0.5 * (y - origin[1]), -0.5 * (z - origin[2])
        gradient = load3(gradients, 4 * row * lanes)
        _add_to_sites(tally, sites, row * lanes, add_outer(nothing, bond, gradient))
        own = add_outer(own, bond, gradient)
    _add_to_sites(tally, centres, as_int(0), own)
