"""The crystal that an atom sits in, in any orientation and at any temperature.

Around the atom, the bonds that shift the neighbourhood onto itself are lattice vectors. The
neighbours, folded into the cell of the three shortest, give its sites. spglib gives its symmetry.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import spglib
from ase.cell import Cell
from ase.geometry import cell_to_cellpar
from scipy.spatial import KDTree

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.runtime.arrays import Flags, Floats, Ints

FIRST_LOOK = 16  # atoms, which rule out most shifts cheaply
TOLERANCE = 0.3  # nearest distances, within which a shifted atom has met another
MET = 0.9  # share of the shifted atoms
SYMMETRY = 0.03  # nearest distances, by which a site at rest may be off its symmetric place
SMALL_BOX = 32  # atoms; the period of a larger one says nothing of its crystal
ALIKE = 0.3  # difference in occupancy within which two sites count as one kind
EVEN = 16.0  # χ² of the composition's slope; one random alloy in a thousand has more
# Å, of a sheet: its greatest thickness, the vacuum in its cell, and its gap in a stack.
THICKEST, VACUUM, STACKED = 8.0, 25.0, 3.3
NAMES = {(225, 1): "fcc", (229, 1): "bcc", (194, 2): "hcp", (227, 2): "diamond"}


class Motif(NamedTuple):
    """A crystal's conventional cell, with a along x and b in the xy plane."""

    cell: Floats  # (3, 3) Å
    sites: Floats  # (sites, 3) fractional
    occupancy: Floats  # (sites, elements) the chance of each
    name: str  # such as "fcc", or the symbol of the space group
    is_sheet: bool = False  # two-dimensional; then c crosses a vacuum

    @property
    def spacing(self) -> float:
        """The cube root of the volume per atom, Å. A sheet has its volume in a stack."""
        volume = abs(np.linalg.det(self.cell))
        if self.is_sheet:
            levels = (self.sites[:, 2] - self.sites[0, 2] + 0.5) % 1
            volume *= np.ptp(levels) + STACKED / np.linalg.norm(self.cell[2])
        return float(np.cbrt(volume / len(self.sites)))

    @property
    def heights(self) -> Floats:
        """The cell's thickness in each direction, Å; infinite in one that is not repeated."""
        heights = 1 / np.linalg.norm(np.linalg.inv(self.cell), axis=0)
        return np.where([False, False, self.is_sheet], np.inf, heights)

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
        if self.is_sheet:
            lengths.pop("c")
        return {"a": a, **lengths, **free}

    @property
    def rotations(self) -> int:
        """The order of its point group."""
        return len(_spglib("get_symmetry_dataset", self.primitive(), 1e-4).rotations)

    def site_name(self, site: int) -> str:
        """Return its Wyckoff position and its fractional coordinates."""
        found = _spglib("get_symmetry_dataset", self, 1e-4)
        count = np.count_nonzero(found.equivalent_atoms == found.equivalent_atoms[site])
        place = ", ".join(f"{each:g}" for each in self.sites[site].round(3) % 1)
        return f"{count}{found.wyckoffs[site]} at ({place})"

    def primitive(self) -> "Motif":
        """Return the smallest cell, in the same orientation."""
        cell, sites, kinds = _spglib("standardize_cell", self, 1e-4, True, True)
        occupancy = np.unique(self.occupancy, axis=0)[kinds]
        return _vacuum_last(self._replace(cell=cell, sites=sites, occupancy=occupancy))


class Search(NamedTuple):
    """One way to look for a lattice."""

    shifted: int  # atoms
    longest: float  # Å, of a shift
    is_sheet: bool = False


class Sighting(NamedTuple):
    """The crystal around one atom."""

    motif: Motif
    distortion: float  # Å
    is_even: bool  # in its composition, unlike at the boundary of two phases
    unmet: tuple[Ints, Floats]  # some atoms, and the share of the shifts that take each to no atom


def symmetrised(motif: Motif, tolerance: float) -> Motif:
    """Return the conventional cell of the symmetry that it has within a tolerance, Å."""
    found = _spglib("get_symmetry_dataset", motif, tolerance)
    count = len(set(found.mapping_to_primitive))
    name = NAMES.get((found.number, count), found.international)
    occupancy = np.unique(motif.occupancy, axis=0)[found.std_types]
    cell, sites = np.array(found.std_lattice), np.array(found.std_positions)
    motif = _vacuum_last(Motif(cell, sites, occupancy, name, motif.is_sheet))
    return motif._replace(cell=Cell(motif.cell).standard_form()[0][:]) if motif.is_sheet else motif


def _vacuum_last(motif: Motif) -> Motif:
    if not motif.is_sheet:
        return motif
    order = np.roll(np.arange(3), 2 - np.linalg.norm(motif.cell, axis=1).argmax())
    return motif._replace(cell=motif.cell[order], sites=motif.sites[:, order])


def _spglib(function: str, motif: Motif, tolerance: float, *flags: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about how it would report an error
        given = motif.cell, motif.sites, motif.kinds
        return getattr(spglib, function)(given, *flags, symprec=tolerance)


def crystal_around(
    structure: Structure, around: Surroundings, centre: int, search: Search
) -> Sighting | None:
    """Return None if the atom sits in no crystal."""
    shifted, longest, is_sheet = search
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
    if (cell := _shortest(shifts[fits], nearest, 2 if is_sheet else 3)) is None:
        return None
    radius = max(np.linalg.norm(points[shifted]), 0.5 * np.linalg.norm(cell, axis=1).sum())
    inside = np.linalg.norm(points, axis=1) <= radius
    if is_sheet:
        normal = np.cross(*cell) / np.linalg.norm(np.cross(*cell))
        if (thickness := np.ptp(points[inside] @ normal)) > THICKEST:
            return None
        cell = np.vstack([cell, (round(thickness) + VACUUM) * normal])
    motif = _fold(cell, points[inside], species[inside], len(structure.elements), nearest)
    motif = motif._replace(is_sheet=is_sheet)
    shaken = float(np.median(distortion[fits]))
    motif = symmetrised(motif, SYMMETRY * nearest + 0.3 * shaken)
    unmet = atoms[:shifted], np.isinf(gaps[fits]).mean(axis=0)
    return Sighting(motif, shaken, _is_even(points[inside], species[inside]), unmet)


def _is_even(points: Floats, species: Ints) -> bool:
    """Say if no element leans to one side by more than chance would have it."""
    points, members = points - points.mean(axis=0), np.eye(species.max() + 1)[species]
    chance = members.var(axis=0) * np.sum(points**2) / 3
    return bool((np.sum((members.T @ points) ** 2, axis=1) <= EVEN * chance + 1e-9).all())


def _keep_order(same: Floats) -> Flags:
    """Given each shift's share of atoms that meet their own element, keep those of any order."""
    spread = same.max() - same.min()
    if spread > 0.35 or (same.max() > 0.98 and spread > 0.2):
        return np.asarray(same > same.max() - 0.4 * spread)
    return np.ones(len(same), np.bool_)


def _shortest(shifts: Floats, nearest: float, rank: int) -> Floats | None:
    """Return the primitive cell, fitted to all the shifts, if they form a lattice."""
    cell: list[Floats] = []
    for shift in shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]:
        if (
            len(cell) < rank
            and np.linalg.svd([*cell, shift], compute_uv=False)[-1] > 0.25 * nearest
        ):
            cell.append(shift)
    if len(cell) < rank:
        return None
    steps = np.rint(shifts @ np.linalg.pinv(cell))
    fitted = np.linalg.lstsq(steps, shifts)[0]
    is_lattice = np.linalg.norm(steps @ fitted - shifts, axis=1).max() < 0.5 * TOLERANCE * nearest
    hand = np.sign(np.linalg.det(fitted)) if rank == 3 else 1
    return np.asarray(fitted * hand) if is_lattice else None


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
