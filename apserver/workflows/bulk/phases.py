"""Find the crystals that a structure is made of, from those around a sample of its atoms."""

from collections.abc import Sequence

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.geometry.crystals import SAMPLE, CubicBulk, find_bulk
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.bulk.motif import Motif, Search, Sighting, crystal_around

# As usual, in a thin film, and in a long cell.
SEARCHES = Search(100, 8.0), Search(24, 8.0), Search(100, 14.0)
SHEET = Search(50, 8.0, is_sheet=True)
FEW, TRIES = 20, 80  # sightings that describe a phase; and atoms around which to look for them
MANY = 200  # atoms, around which to look for the lesser phases
LEAST_SIGHTINGS = 3  # of a lesser phase
LEAST_CRYSTAL = 0.05  # share of the atoms; a liquid has a few that look like fcc or bcc
NEIGHBOURS = 54  # the 39th is the first whose distance tells hcp from fcc clearly
REACH = 4.5  # atomic spacings, within which even a sheet has so many
STRAINED = 0.08  # change of any of their distances, up to which a crystal is still the same
SITE_CHANGE, COMPOSITION_CHANGE = 0.5, 0.3  # of an element's share, beyond what chance gives
PURE = 0.95  # the share of a site's own element, in an ordered compound
# An atom's distances, and the composition around it, are within these of its own phase's.
OF_DISTANCES, OF_COMPOSITION = 0.035, 0.15


def commonest_phase(structure: Structure, cubic: CubicBulk | None = None) -> Motif | None:
    """Return None in a liquid. With `cubic`, only its atoms are looked at."""
    if motifs := _motifs_around(structure, None if cubic is None else cubic.atoms):
        return motifs[0]
    return _of_thin_body(structure, cubic)


def find_phases(structure: Structure) -> list[Motif]:
    """Return every crystal that is some 3 nm thick and not rare, the commonest first."""
    centres = np.random.default_rng(0).permutation(len(structure.species))
    # A small precipitate has much of an element that is rare elsewhere.
    shares = np.bincount(structure.species) / len(centres)
    rest = centres[MANY:]
    more = [rest[structure.species[rest] == a][: MANY // 2] for a in np.flatnonzero(shares < 0.2)]
    voters, others = _sightings(structure, centres[:MANY], np.concatenate([rest[:0], *more]))
    if not voters:
        return [motif] if (motif := _of_thin_body(structure, None)) else []
    first, *lesser = _classes(voters, others)
    found = [_typical(first)]
    for alike in lesser:
        if len(alike) >= LEAST_SIGHTINGS:
            found = with_phase(found, _typical(alike))
    return list(map(_without_strays, found)) if len(found) > 1 else found


def sightings_of(structure: Structure, motif: Motif) -> list[Sighting]:
    """Return those of one lattice, around a sample of the atoms."""
    centres = np.random.default_rng(0).permutation(len(structure.species))[:MANY]
    found = _sightings(structure, centres, centres[:0])[0]
    return [
        each
        for each in found
        if misfit(each.motif, motif, each.motif.spacing / motif.spacing) < STRAINED
    ]


def with_phase(phases: list[Motif], motif: Motif) -> list[Motif]:
    """Add it, unless it is one of them under strain, or with a chance order."""
    is_known = any(
        misfit(motif, each, motif.spacing / each.spacing) < STRAINED and _is_alike(motif, each)
        for each in phases
    )
    return phases if is_known else [*phases, motif]


def misfit(one: Motif, other: Motif, scale: float = 1.0) -> float:
    """Return by what share their neighbours' distances differ, with `other` scaled."""
    return float(np.abs(np.log(_distances(one) / _distances(other) / scale)).max())


def shares_of(structure: Structure, phases: list[Motif]) -> Floats:
    """Return the share of the atoms that is most like each. Those at defects are in none."""
    centres = np.random.default_rng(0).permutation(len(structure.species))[:SAMPLE]
    around = Surroundings(structure, REACH * max(each.spacing for each in phases))
    lengths, near = around.tree.query(around.points[centres], NEIGHBOURS + 1)
    species = structure.species[around.atoms.take(near, mode="clip")]
    composition = np.eye(len(structure.elements))[species].mean(axis=1)
    ratios = np.log(np.minimum(lengths[:, 1:], 1e3) / [[_distances(each)] for each in phases])
    misfits = np.sqrt(np.mean(ratios**2, axis=2)) / OF_DISTANCES
    changes = composition - [[each.occupancy.mean(axis=0)] for each in phases]
    closest = np.hypot(misfits, np.abs(changes).max(axis=2) / OF_COMPOSITION).argmin(axis=0)
    is_crystal = misfits[closest, np.arange(len(centres))] < 1
    return np.bincount(closest[is_crystal], minlength=len(phases)) / len(centres)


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


def _of_thin_body(structure: Structure, cubic: CubicBulk | None) -> Motif | None:
    """A particle or a wire may be too small to shift onto itself, and a sheet too thin."""
    if cubic is None:
        cubic = find_bulk(structure)
        if cubic is None or len(cubic.atoms) < LEAST_CRYSTAL * min(len(structure.species), SAMPLE):
            return next(iter(_motifs_around(structure, None, [SHEET])), None)
    return _cubic_motif(cubic, np.bincount(structure.species) / len(structure.species))


def _motifs_around(
    structure: Structure, centres: Ints | None, searches: Sequence[Search] = SEARCHES
) -> list[Motif]:
    """Return each kind of crystal around a few of these atoms, the commonest first."""
    if centres is None:
        centres = np.arange(len(structure.species))
    # Even steps through a crystal's atoms could all land on its surface.
    centres = np.random.default_rng(0).permutation(centres)[:TRIES]
    return [
        _typical(alike)
        for alike in _classes(*_sightings(structure, centres, centres[:0], FEW, searches))
    ]


def _sightings(
    structure: Structure,
    voters: Ints,
    others: Ints,
    most: int = MANY,
    searches: Sequence[Search] = SEARCHES,
) -> tuple[list[Sighting], list[Sighting]]:
    """Return what is around each of two sets of atoms, from the first search that finds any."""
    for search in searches:
        around, found = Surroundings(structure, search.longest + 11.0), list[Sighting]()
        for tried, centre in enumerate(voters):
            if len(found) == most or (tried == TRIES and not found):
                break
            if own := crystal_around(structure, around, centre, search):
                found.append(own)
        if found:
            more = (crystal_around(structure, around, each, search) for each in others)
            even = [each for each in found if each.is_even]
            return even or found, [each for each in more if each and each.is_even]
    return [], []


def _classes(voters: list[Sighting], others: list[Sighting]) -> list[list[Sighting]]:
    """Sort them by votes. Heat and strain can only hide a symmetry, so low ones count less."""
    classes: list[list[Sighting]] = []
    votes: list[int] = []
    for number, sighting in enumerate(voters + others):
        place = next(
            (k for k, own in enumerate(classes) if _is_same(sighting.motif, own[0].motif)),
            len(classes),
        )
        if place == len(classes):
            classes.append([])
            votes.append(0)
        classes[place].append(sighting)
        votes[place] += number < len(voters)
    orders = [own[0].motif.rotations for own in classes]
    ranks = sorted(range(len(classes)), key=lambda k: (-votes[k] * orders[k], -orders[k]))
    return [classes[k] for k in ranks]


def _typical(alike: list[Sighting]) -> Motif:
    """Take the best ordered and least distorted, with the mean volume and occupancy."""
    few = [each for each in alike if _is_pure(each.motif) and each.motif.kinds.any()] or alike
    motifs = [each.motif for each in few[:FEW]]
    best = min(few[:FEW], key=lambda each: each.distortion).motif
    scale = np.median([motif.spacing for motif in motifs]) / best.spacing
    if best.kinds.max() == 0:
        shares = np.mean([motif.occupancy.mean(axis=0) for motif in motifs], axis=0)
        best = best._replace(occupancy=np.tile(shares, (len(best.sites), 1)))
    return best._replace(cell=best.cell * scale)


def _is_same(one: Motif, other: Motif) -> bool:
    return (one.name, len(one.sites)) == (other.name, len(other.sites)) and _is_alike(one, other)


def _is_alike(one: Motif, other: Motif) -> bool:
    """Say if they have the same elements, in the same kind of order."""
    changes = np.abs(one.occupancy[:, None] - other.occupancy).max(axis=2)
    of_site = max(changes.min(axis=0).max(), changes.min(axis=1).max())
    of_all = np.abs(one.occupancy.mean(axis=0) - other.occupancy.mean(axis=0)).max()
    allowed = 2 * (1 - PURE) if _is_pure(one) and _is_pure(other) else COMPOSITION_CHANGE
    return bool(of_site <= SITE_CHANGE and of_all <= allowed)


def _without_strays(motif: Motif) -> Motif:
    """A compound's sightings reach into the phase around it."""
    if not (motif.kinds.any() and _is_pure(motif)):
        return motif
    return motif._replace(occupancy=motif.occupancy.round())


def _is_pure(motif: Motif) -> bool:
    return bool(motif.occupancy.max(axis=1).min() >= PURE)


def _distances(motif: Motif) -> Floats:
    """Return those of the nearest neighbours in order, as a mean over the sites; Å."""
    species = np.zeros(len(motif.sites), np.int32)
    cell = Structure(("X",), species, motif.sites @ motif.cell, motif.cell, np.ones(3, np.bool_))
    bonds = Surroundings(cell, REACH * motif.spacing).nearest(np.arange(len(species)), NEIGHBOURS)
    return np.asarray(np.linalg.norm(bonds, axis=2).mean(axis=0))
