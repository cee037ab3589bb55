"""Find the crystals that a structure is made of, in any orientation and at any temperature.

Around a few atoms, the bonds that shift the neighbourhood onto itself are lattice vectors. The
neighbours, folded into the cell of the three shortest, give its sites. spglib gives its symmetry.
"""

import warnings
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
import spglib
from ase.geometry import cell_to_cellpar
from scipy.spatial import KDTree

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.geometry.crystals import SAMPLE, CubicBulk, find_bulk
from apserver.runtime.arrays import Flags, Floats, Ints

CENTRES = 20
LEAST_CRYSTAL = 0.05  # share of the atoms; a liquid has a few that look like fcc or bcc
FIRST_LOOK = 16  # atoms, which rule out most shifts cheaply
# Atoms that are shifted, and the longest shift in Å: as usual, in a thin film, in a long cell.
SEARCHES = (100, 8.0), (24, 8.0), (100, 14.0)
TOLERANCE = 0.3  # nearest distances, within which a shifted atom has met another
MET = 0.9  # share of the shifted atoms
SYMMETRY = 0.03  # nearest distances, by which a site at rest may be off its symmetric place
SMALL_BOX = 32  # atoms; the period of a larger one says nothing of its crystal
ALIKE = 0.3  # difference in occupancy within which two sites count as one kind
NAMES = {(225, 1): "fcc", (229, 1): "bcc", (194, 2): "hcp", (227, 2): "diamond"}


class Motif(NamedTuple):
    """A crystal's conventional cell, with a along x and b in the xy plane."""

    cell: Floats  # (3, 3) Å
    sites: Floats  # (sites, 3) fractional
    occupancy: Floats  # (sites, elements) the chance of each
    name: str  # such as "fcc", or the symbol of the space group

    @property
    def spacing(self) -> float:
        """The cube root of the volume per atom, Å."""
        return float(np.cbrt(abs(np.linalg.det(self.cell)) / len(self.sites)))

    @property
    def kinds(self) -> Ints:
        return np.unique(self.occupancy, axis=0, return_inverse=True)[1].ravel()

    @property
    def parameters(self) -> dict[str, float]:
        """The length a, and b, c and the angles where symmetry leaves them free; Å and degrees."""
        a, b, c, *angles = cell_to_cellpar(self.cell).tolist()
        free = {
            name: angle
            for name, angle in zip("αβγ", angles, strict=True)
            if round(angle, 6) not in (90, 120)
        }
        lengths = {name: each for name, each in (("b", b), ("c", c)) if abs(each - a) > 1e-6}
        return {"a": a, **lengths, **free}

    def site_name(self, site: int) -> str:
        """Return its Wyckoff position and its fractional coordinates."""
        found = _spglib("get_symmetry_dataset", self, 1e-4)
        count = np.count_nonzero(found.equivalent_atoms == found.equivalent_atoms[site])
        place = ", ".join(f"{each:g}" for each in self.sites[site].round(3) % 1)
        return f"{count}{found.wyckoffs[site]} at ({place})"

    def primitive(self) -> "Motif":
        """Return the smallest cell, in the same orientation."""
        cell, sites, kinds = _spglib("standardize_cell", self, 1e-4, True, True)
        return Motif(cell, sites, np.unique(self.occupancy, axis=0)[kinds], self.name)


def find_phases(structure: Structure, cubic: CubicBulk | None = None) -> list[Motif]:
    """Return the crystals that a structure is made of, the commonest first; or none, in a liquid.

    With `cubic`, only its atoms are looked at.
    """
    if motifs := _motifs_around(structure, None if cubic is None else cubic.atoms):
        return motifs
    if cubic is None:  # a particle or a wire may be too small to shift onto itself
        cubic = find_bulk(structure)
        if cubic is None or len(cubic.atoms) < LEAST_CRYSTAL * min(len(structure.species), SAMPLE):
            return []
    return [_cubic_motif(cubic, np.bincount(structure.species) / len(structure.species))]


def cubic_phase(structure: Structure, cubic: CubicBulk) -> Motif:
    """Return an fcc or bcc crystal on its exact sites, with any order that its elements have."""
    species = structure.species[cubic.atoms] if len(cubic.atoms) else structure.species
    plain = _cubic_motif(
        cubic, np.bincount(species, minlength=len(structure.elements)) / len(species)
    )
    if np.count_nonzero(plain.occupancy[0]) == 1:
        return plain
    for motif in _motifs_around(structure, cubic.atoms):
        if motif.kinds.max() == 0:
            break
        # An ordered cell may be turned against the cube, and a little strained.
        for turn in np.eye(3), np.array([[1, 1, 0], [-1, 1, 0], [0, 0, 2**0.5]]) / 2**0.5:
            halves = 2 * motif.cell @ turn * plain.spacing / motif.spacing / cubic.constant
            steps = np.rint(halves)
            sites = (motif.sites - motif.sites[0]) @ steps
            if max(np.abs(halves - steps).max(), np.abs(sites - np.rint(sites)).max()) < 0.3:
                sites = np.rint(sites) @ np.linalg.inv(steps)
                return Motif(0.5 * cubic.constant * steps, sites, motif.occupancy, plain.name)
    return plain


def _cubic_motif(cubic: CubicBulk, shares: Floats) -> Motif:
    sites = np.array(cubic.lattice.basis) / 2
    occupancy = np.tile(shares, (len(sites), 1))
    return Motif(cubic.constant * np.eye(3), sites, occupancy, cubic.lattice.name)


def symmetrised(motif: Motif, tolerance: float) -> Motif:
    """Return the conventional cell of the symmetry that it has within a tolerance, Å."""
    found = _spglib("get_symmetry_dataset", motif, tolerance)
    count = len(set(found.mapping_to_primitive))
    name = NAMES.get((found.number, count), found.international)
    occupancy = np.unique(motif.occupancy, axis=0)[found.std_types]
    return Motif(np.array(found.std_lattice), np.array(found.std_positions), occupancy, name)


def _spglib(function: str, motif: Motif, tolerance: float, *flags: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it would report an error
        given = motif.cell, motif.sites, motif.kinds
        return getattr(spglib, function)(given, *flags, symprec=tolerance)


def _motifs_around(structure: Structure, centres: Ints | None) -> list[Motif]:
    """Return each kind of crystal around some of these atoms, the commonest first."""
    if centres is None:
        centres = np.arange(len(structure.species))
    # Even steps through a crystal's atoms could all land on its surface.
    centres = np.random.default_rng(0).permutation(centres)[: 4 * CENTRES]
    for shifted, longest in SEARCHES:
        around = Surroundings(structure, longest + 11.0)
        found: list[tuple[float, Motif]] = []
        for centre in centres:
            if len(found) < CENTRES and (
                own := _around(structure, around, centre, shifted, longest)
            ):
                found.append(own)
        if found:
            return _by_votes(found)
    return []


def _by_votes(found: list[tuple[float, Motif]]) -> list[Motif]:
    """Heat and strain can only hide a symmetry, so low ones count for less."""
    votes, alike = Counter[tuple[str, int]](), defaultdict(list)
    for distortion, motif in found:
        kind = motif.name, len(motif.sites)
        votes[kind] += len(_spglib("get_symmetry_dataset", motif.primitive(), 1e-4).rotations)
        alike[kind].append((distortion, motif))
    return [_typical(alike[kind]) for kind, _ in votes.most_common()]


def _typical(alike: list[tuple[float, Motif]]) -> Motif:
    """Take the least distorted, with the mean volume and occupancy."""
    best = min(alike, key=lambda each: each[0])[1]
    scale = np.median([motif.spacing for _, motif in alike]) / best.spacing
    if best.kinds.max() == 0:
        shares = np.mean([motif.occupancy.mean(axis=0) for _, motif in alike], axis=0)
        best = best._replace(occupancy=np.tile(shares, (len(best.sites), 1)))
    return best._replace(cell=best.cell * scale)


def _around(
    structure: Structure, around: Surroundings, centre: int, shifted: int, longest: float
) -> tuple[float, Motif] | None:
    """Return the distortion in Å and the crystal, if the atom sits in one."""
    near = np.array(around.tree.query_ball_point(around.points[centre], longest + 11.0))
    points = around.points[near] - around.points[centre]
    order = np.argsort(np.linalg.norm(points, axis=1), kind="stable")
    points, atoms = points[order], around.atoms[near[order]]
    if len(points) < 2 * shifted:
        return None
    species, tree = structure.species[atoms], KDTree(points)
    nearest = float(np.median(tree.query(points[:shifted], 2)[0][:, 1]))
    usable = np.linalg.norm(points, axis=1) < longest
    usable &= (atoms != centre) | (len(structure.species) <= SMALL_BOX)
    shifts = points[np.flatnonzero(usable[1:]) + 1]
    reach = 1.5 * TOLERANCE * nearest
    first_look = tree.query(points[:FIRST_LOOK] + shifts[:, None], distance_upper_bound=reach)[0]
    if not len(shifts := shifts[np.isfinite(first_look).mean(axis=1) > 0.8]):
        return None
    for _ in range(2):  # a bond is as shaken as its two atoms, and the mean over many is not
        moved = points[:shifted] + shifts[:, None]
        gaps, met = tree.query(moved, distance_upper_bound=reach)
        met = np.minimum(met, len(points) - 1)
        counted = np.isfinite(gaps)[..., None]
        shifts = shifts + ((points[met] - moved) * counted).sum(axis=1) / counted.sum(axis=1)
    is_met = gaps < TOLERANCE * nearest
    distortion = np.sqrt(
        np.where(is_met, gaps, 0) ** 2 @ np.ones(shifted) / is_met.sum(axis=1).clip(1)
    )
    fits = is_met.mean(axis=1) >= MET
    if not fits.any():
        return None
    fits &= distortion < 2 * distortion[fits].min() + 0.05 * nearest
    fits[fits] = _keep_order(np.mean(species[met[fits]] == species[:shifted], axis=1))
    if (cell := _shortest_three(shifts[fits], nearest)) is None:
        return None
    radius = max(np.linalg.norm(points[shifted]), 0.5 * np.linalg.norm(cell, axis=1).sum())
    inside = np.linalg.norm(points, axis=1) <= radius
    motif = _fold(cell, points[inside], species[inside], len(structure.elements), nearest)
    shaken = float(np.median(distortion[fits]))
    return shaken, symmetrised(motif, SYMMETRY * nearest + 0.3 * shaken)


def _keep_order(same: Floats) -> Flags:
    """Given each shift's share of atoms that meet their own element, keep those of any order."""
    spread = same.max() - same.min()
    if spread > 0.35 or (same.max() > 0.98 and spread > 0.2):
        return np.asarray(same > same.max() - 0.4 * spread)
    return np.ones(len(same), np.bool_)


def _shortest_three(shifts: Floats, nearest: float) -> Floats | None:
    """Return the primitive cell, fitted to all the shifts, if they form a lattice."""
    cell: list[Floats] = []
    for shift in shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]:
        if len(cell) < 3 and np.linalg.svd([*cell, shift], compute_uv=False)[-1] > 0.25 * nearest:
            cell.append(shift)
    if len(cell) < 3:
        return None
    steps = np.rint(shifts @ np.linalg.inv(cell))
    fitted = np.linalg.lstsq(steps, shifts)[0]
    is_lattice = np.linalg.norm(steps @ fitted - shifts, axis=1).max() < 0.5 * TOLERANCE * nearest
    return np.asarray(fitted * np.sign(np.linalg.det(fitted))) if is_lattice else None


def _fold(cell: Floats, points: Floats, species: Ints, elements: int, nearest: float) -> Motif:
    left, sites, counts = np.ones(len(points), np.bool_), [], []
    fractional = points @ np.linalg.inv(cell)
    while left.any():
        site = fractional[left][0]
        for _ in range(2):
            off = fractional - site - np.rint(fractional - site)
            own = left & (np.linalg.norm(off @ cell, axis=1) < 1.3 * TOLERANCE * nearest)
            site = site + off[own].mean(axis=0)
        own[np.argmax(left)] = True
        left &= ~own
        sites.append(site)
        counts.append(np.bincount(species[own], minlength=elements))
    totals = np.sum(counts, axis=1)
    real = totals >= 0.25 * totals.max()  # the rest are interstitials, or far off their sites
    return Motif(cell, np.array(sites)[real], _pooled(np.array(counts)[real]), "")


def _pooled(counts: Ints) -> Floats:
    """Return the occupancy of each site, the same for those that differ only by chance."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    kinds = (np.abs(shares[:, None] - shares).max(axis=2) < ALIKE).argmax(axis=1)
    pooled = np.array([counts[kinds == kind].sum(axis=0) for kind in kinds])
    return np.asarray(pooled / pooled.sum(axis=1, keepdims=True))
