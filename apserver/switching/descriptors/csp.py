"""The centrosymmetry parameter with fixed pairs (equation B3): g_i = Σ_pairs |r_ij + r_ik|², Å²."""

from copy import copy
from functools import partial

import numpy as np

from apserver.geometry.cell import Basis, Periodicity
from apserver.geometry.ghosts import Point
from apserver.geometry.placement import Placement, groups_of, light_tasks, times_matrix
from apserver.geometry.sums import add_outer, keep_virial, total_virial, zero_virial
from apserver.geometry.tally import halves_of
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.runtime.jit import inner
from apserver.runtime.simd.atomics import QUANTUM, atomic_add, lock, quantise, unlock
from apserver.runtime.simd.lanes import Vec3, dot, load3, nearest_integer, store, total
from apserver.runtime.simd.records import gather4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.descriptors.carrying import carry_pairs
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.pairs import BOND_SCALE, Pairs, choose_pairs, fingerprint
from apserver.switching.descriptors.rebasing import Rebaser

UNPAIRED = 100.0  # Å²; the constant g of an atom with too few neighbours, beyond any surface's
CHUNK = 1024  # atoms


class Csp:
    is_signed = False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(
        self,
        placed: Placement,
        positions: Floats,
        neighbours: int,
        periodicity: Periodicity,
        team: Team,
        afresh: bool = False,
    ) -> None:
        """The pairs come from these positions; or with `afresh`, not conservatively, from each."""
        self._choose = partial(
            choose_pairs, neighbours=neighbours, reduction=periodicity.reduction, team=team
        )
        self.pairs = self._choose(placed, len(positions))
        self._basis = Basis(placed.vectors, placed.inverse, placed.periodic)
        self._rebaser = Rebaser(periodicity, self.pairs, positions, self._basis)
        self._team, self._afresh = team, afresh

    def summary(self) -> tuple[str, int]:
        """Return the fingerprint of the pairs, and the number of atoms that have none."""
        return fingerprint([self.pairs.partners]), int(np.count_nonzero(self.pairs.unpaired))

    def renumbered(
        self, origins: Ints, positions: Floats, periodicity: Periodicity
    ) -> tuple["Csp", Flags]:
        """Return the descriptor for other atoms, and those that the change leaves without pairs.

        `positions` are the reference's, and `periodicity` is for the new number of atoms.
        """
        other = copy(self)
        other.pairs, orphans = carry_pairs(self.pairs, origins)
        other._rebaser = Rebaser(periodicity, other.pairs, positions.take(origins, 0), self._basis)
        return other, orphans & (not self._afresh)

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        pairs, team = (
            self._choose(placed, len(positions)) if self._afresh else self.pairs,
            self._team,
        )
        if not self._afresh:
            basis = self._rebaser.basis(positions, cell)
            placed = placed._replace(vectors=basis.vectors, inverse=basis.inverse)
        fractional, values = np.empty((len(positions), 4)), np.empty((1, len(placed.atoms)))
        team.run(_to_fractional, light_tasks(placed), positions, placed.inverse, fractional)
        team.run(_find_values, light_tasks(placed), placed, pairs, fractional, values[0])

        def add_forces(by_g: Floats, forces: Forces, tasks: int) -> Floats:
            virials = np.empty((len(placed.blocks), 6))
            locks = np.zeros(len(positions) // LANES + 1, np.int32)
            team.run(_add_forces, tasks, placed, pairs, fractional, by_g[0], forces, virials, locks)
            return total_virial(virials)

        return Field(values, add_forces)


@team_kernel
def _to_fractional(tickets: Ints, positions: Floats, inverse: Floats, fractional: Floats) -> None:
    for chunk in claimed(tickets, (len(positions) + CHUNK - 1) // CHUNK):
        for atom in range(chunk * CHUNK, min((chunk + 1) * CHUNK, len(positions))):
            x, y, z = positions[atom, 0], positions[atom, 1], positions[atom, 2]
            for k in range(3):
                fractional[atom, k] = x * inverse[0, k] + y * inverse[1, k] + z * inverse[2, k]


@inner
def _bonds(placed: Placement, pairs: Pairs, fractional: Floats, atom: int, row: int) -> Vec3:
    """Return the fractional bonds to a row of partners, in the images nearest the reference."""
    a, b, c, _ = gather4(fractional, pairs.partners, row * LANES)
    a, b, c = a - fractional[atom, 0], b - fractional[atom, 1], c - fractional[atom, 2]
    reference = load3(pairs.bonds, row * 3 * LANES)
    return (
        a - nearest_integer(a - reference[0] * (1 / BOND_SCALE)) * placed.periodic[0],
        b - nearest_integer(b - reference[1] * (1 / BOND_SCALE)) * placed.periodic[1],
        c - nearest_integer(c - reference[2] * (1 / BOND_SCALE)) * placed.periodic[2],
    )


@inner
def _pair_sums(placed: Placement, pairs: Pairs, fractional: Floats, atom: int, vector: int) -> Vec3:
    """Return r_ij + r_ik for eight pairs, Å."""
    row = (atom * pairs.partners.shape[1] + vector) * 2
    j = _bonds(placed, pairs, fractional, atom, row)
    k = _bonds(placed, pairs, fractional, atom, row + 1)
    return times_matrix((j[0] + k[0], j[1] + k[1], j[2] + k[2]), placed.vectors)


@team_kernel
def _find_values(
    tickets: Ints, placed: Placement, pairs: Pairs, fractional: Floats, values: Floats
) -> None:
    for block in claimed(tickets, len(placed.blocks)):
        first, end = groups_of(placed, block)
        for slot in range(first * LANES, end * LANES):
            atom, value = placed.atoms[slot], 0.0
            if atom >= 0:
                value = UNPAIRED if pairs.unpaired[atom] else 0.0
                for vector in range(pairs.partners.shape[1]):
                    pair_sums = _pair_sums(placed, pairs, fractional, atom, vector)
                    value += total(dot(pair_sums, pair_sums))
            values[slot] = value


@team_kernel
def _add_forces(
    tickets: Ints,
    placed: Placement,
    pairs: Pairs,
    fractional: Floats,
    slopes: Floats,
    out: Forces,
    virials: Floats,
    locks: Ints,
) -> None:
    """With s = r_ij + r_ik, each partner gets -2 s ∂E/∂g and the centre the opposite of both."""
    forces, pushes, halves = out.by_atom, np.empty((3, LANES)), np.empty((6, LANES))
    for block in claimed(tickets, len(placed.blocks)):
        virial = zero_virial()
        first, end = groups_of(placed, block)
        for slot in range(first * LANES, end * LANES):
            atom, by_g = placed.atoms[slot], slopes[slot]
            if by_g == 0.0:
                continue
            for vector in range(pairs.partners.shape[1]):
                s = _pair_sums(placed, pairs, fractional, atom, vector)
                push = (s[0] * (-2 * by_g), s[1] * (-2 * by_g), s[2] * (-2 * by_g))
                virial = add_outer(virial, s, push)
                for axis in range(3):
                    store(pushes, axis * LANES, quantise(push[axis], QUANTUM))
                _push_pairs(pairs.partners[atom, vector], atom, pushes, forces, locks)
                if len(out.atom_virials):
                    given = placed, pairs, fractional, atom, vector
                    _add_atom_virials(*given, push, halves, out.atom_virials)
        keep_virial(virial, virials, block)


@inner
def _push_pairs(partners: Ints, atom: int, pushes: Floats, forces: Floats, locks: Ints) -> None:
    """Add `pushes` (3, 8) to both of `partners` (2, 8), and the recoil to the atom."""
    for lane in range(LANES):
        if partners[0, lane] != atom or partners[1, lane] != atom:
            push = pushes[0, lane], pushes[1, lane], pushes[2, lane]
            _push(forces, locks, partners[0, lane], push)
            _push(forces, locks, partners[1, lane], push)
        else:  # a spare lane, or two images of the atom itself
            pushes[0, lane] = pushes[1, lane] = pushes[2, lane] = 0.0
    x, y, z = load3(pushes, 0)
    _push(forces, locks, atom, (-2 * total(x), -2 * total(y), -2 * total(z)))


@inner
def _push(forces: Floats, locks: Ints, atom: int, push: Point) -> None:
    lock(locks, atom // LANES)
    for axis in range(3):
        forces[np.uint32(atom), axis] += push[axis]
    unlock(locks, atom // LANES)


@inner
def _add_atom_virials(
    placed: Placement,
    pairs: Pairs,
    fractional: Floats,
    atom: int,
    vector: int,
    push: Vec3,
    halves: Floats,
    atom_virials: Floats,
) -> None:
    """Both bonds of each of eight pairs carry the force `push`. `halves` (6, 8) is scratch."""
    for side in range(2):
        row = (atom * pairs.partners.shape[1] + vector) * 2 + side
        bond = times_matrix(_bonds(placed, pairs, fractional, atom, row), placed.vectors)
        for k, half in enumerate(halves_of(bond, push)):
            store(halves, k * LANES, half)
            atomic_add(atom_virials, 6 * atom + k, total(half))
        for lane in range(LANES):
            partner = pairs.partners[atom, vector, side, lane]
            for k in range(6):
                if halves[k, lane] != 0.0:
                    atomic_add(atom_virials, 6 * partner + k, halves[k, lane])
