"""The centrosymmetry parameter with fixed pairs (equation B3): g_i = Σ_pairs |r_ij + r_ik|², Å²."""

from functools import partial

import numpy as np

from apserver.geometry.border import Domain
from apserver.geometry.cell import Basis, Periodicity
from apserver.geometry.ghosts import Point
from apserver.geometry.placement import Placement, groups_of, light_tasks, times_matrix
from apserver.geometry.sums import add_outer, keep_virial, total_virial, zero_virial
from apserver.geometry.tally import halves_of
from apserver.runtime.arrays import Flags, Floats, Ints, index_in
from apserver.runtime.directory import Directory, Links, places_by_rank, spans_of
from apserver.runtime.jit import inner
from apserver.runtime.ranks import Ranks
from apserver.runtime.simd.atomics import QUANTUM, atomic_add, lock, quantise, unlock
from apserver.runtime.simd.lanes import Vec3, dot, load3, nearest_integer, store, total
from apserver.runtime.simd.records import gather4
from apserver.runtime.simd.tickets import claimed
from apserver.runtime.simd.values import LANES
from apserver.runtime.streams import zeros
from apserver.runtime.team import Team
from apserver.runtime.team_kernel import team_kernel
from apserver.switching.descriptors.field import Field, Forces
from apserver.switching.descriptors.pairs import BOND_SCALE, Pairs, choose_pairs, fingerprint
from apserver.switching.descriptors.rebasing import Rebaser

UNPAIRED = 100.0  # Å²; the constant g of an atom with too few neighbours, beyond any surface's
CHUNK = 1024  # atoms


class ReferencePairs:
    """The pairs of a reference structure, by origin. Each rank holds a part of them."""

    def __init__(
        self,
        domain: Domain,
        origins: Ints,
        positions: Floats,
        periodicity: Periodicity,
        basis: Basis,
        neighbours: int,
        team: Team,
    ) -> None:
        """Each rank gives the atoms of a compact region, whose domain has the origins as labels."""
        self.basis, self.ranks = basis, domain.ranks
        placed = domain.named(domain.place(positions, basis))
        # Ties go by the atoms' order, so the local numbers must follow that of the origins.
        known = np.unique(placed.atoms[placed.atoms >= 0])
        placed = placed._replace(atoms=index_in(known, placed.atoms))
        pairs = choose_pairs(placed, len(known), neighbours, periodicity.reduction, team)
        if self.ranks.size > 1:
            own = index_in(known, origins)
            pairs = Pairs(known[pairs.partners[own]], pairs.bonds[own], pairs.unpaired[own])
        self._directory = Directory(self.ranks, origins, *pairs, positions)

    def of(self, origins: Ints) -> tuple[Pairs, Floats]:
        """Return the pairs, whose partners are origins, and the positions. A new atom has zeros."""
        partners, bonds, unpaired, positions, _ = self._directory.look_up(origins)
        return Pairs(partners, bonds, unpaired), positions

    def summary(self) -> tuple[str, int]:
        """Return the fingerprint, on the first rank, and the number of atoms without pairs."""
        partners, _, unpaired, _ = self._directory.columns
        with self.ranks.in_turn(partners) as parts:
            digest = fingerprint(parts)
        return digest, self.ranks.count(unpaired)


class Csp:
    """The centrosymmetry of a rank's atoms, with the pairs that they had in the reference.

    An orphan is an atom that is new or has lost a partner. It keeps no pair, since the remaining
    ones would make a vacancy's edge look like bulk. A partner may have gone to any rank, so the
    arrays here hold the own atoms, and then their partners from elsewhere.
    """

    reach, is_signed = 0.0, False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(
        self, reference: ReferencePairs, origins: Ints, periodicity: Periodicity, team: Team
    ) -> None:
        ranks, self._team = reference.ranks, team
        (partners, bonds, unpaired), positions = reference.of(origins)
        partners, self._links, self._rows = _find_partners(ranks, origins, partners)
        self.orphans: Flags = (origins < 0) | (partners.min(axis=(1, 2, 3), initial=0) < 0)
        if len(orphans := np.flatnonzero(self.orphans)):
            partners[orphans], bonds[orphans] = orphans[:, None, None, None], 0
        self.pairs = Pairs(partners, bonds, unpaired | self.orphans)
        positions = self._with_partners(positions)
        self._rebaser = Rebaser(periodicity, self.pairs, positions, reference.basis, ranks)

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        basis = self._rebaser.basis(positions := self._with_partners(positions), cell)
        placed = placed._replace(vectors=basis.vectors, inverse=basis.inverse)
        field = _centrosymmetry(placed, self.pairs, positions, self._team)
        if self._links.ranks.size == 1:
            return field
        return Field(field.values, partial(self._add_forces_across_ranks, field))

    def _with_partners(self, positions: Floats) -> Floats:
        if self._rows > len(positions):
            positions = np.concatenate([positions, np.empty((self._rows - len(positions), 3))])
        self._links.fill([positions])
        return positions

    def _add_forces_across_ranks(
        self, field: Field, by_g: Floats, forces: Forces, tasks: int
    ) -> Floats:
        wide = forces._replace(
            by_atom=zeros(self._team, self._rows, 3),
            atom_virials=np.zeros((self._rows if len(forces.atom_virials) else 0, 6)),
        )
        virial, own = field.add_forces(by_g, wide, tasks), len(forces.by_atom)
        self._links.collect([each for each in (wide.by_atom, wide.atom_virials) if len(each)])
        forces.by_atom[:] += wide.by_atom[:own]
        forces.atom_virials[:] += wide.atom_virials[:own]
        return virial


class FreshCsp:
    """The centrosymmetry with pairs that are chosen in each frame. It is not conservative."""

    reach, is_signed = 0.0, False
    reference_shape: tuple[float, ...] = (1.0,)

    def __init__(self, neighbours: int, periodicity: Periodicity, team: Team) -> None:
        self._neighbours, self._reduction, self._team = neighbours, periodicity.reduction, team

    def at(self, positions: Floats, cell: Floats, placed: Placement) -> Field:
        pairs = choose_pairs(placed, len(positions), self._neighbours, self._reduction, self._team)
        return _centrosymmetry(placed, pairs, positions, self._team)


def _find_partners(ranks: Ranks, origins: Ints, partners: Ints) -> tuple[Ints, Links, int]:
    """Turn the partners' origins into rows, or -1. Return those, the links and the row count."""
    rows, staying = index_in(origins, partners), np.flatnonzero(origins >= 0)
    if ranks.size == 1:
        return rows, Links(ranks, {}, {}), len(origins)
    foreign = np.unique(partners[is_foreign := rows < 0])
    homes = Directory(ranks, origins[staying], np.full(len(staying), ranks.rank), staying)
    owners, places, is_found = homes.look_up(foreign)
    foreign, places, shares = foreign[is_found], places[is_found], places_by_rank(owners[is_found])
    lent = ranks.all_to_all({rank: places[own] for rank, own in shares.items()}, staying)
    borrowed = spans_of({rank: len(own) for rank, own in shares.items()}, len(origins))
    copies = np.concatenate([foreign[:0], *(foreign[own] for own in shares.values())])
    found = index_in(copies, partners[is_foreign])
    rows[is_foreign] = np.where(found < 0, -1, len(origins) + found)
    return rows, Links(ranks, lent, borrowed), len(origins) + len(copies)


def _centrosymmetry(placed: Placement, pairs: Pairs, positions: Floats, team: Team) -> Field:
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
                    _add_atom_virials(
                        placed, pairs, fractional, atom, vector, push, halves, out.atom_virials
                    )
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
