"""Flat surfaces of a crystal: which of them a structure has, and slabs with them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from apserver.formats.structure import Structure
from apserver.geometry.bonds import distances_to
from apserver.geometry.crystals import SAMPLE
from apserver.geometry.deformations import repeated
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import without
from apserver.workflows.bulk.motif import VACUUM
from apserver.workflows.bulk.places import FITS, Places

THICKNESS = 9.0  # atomic spacings, so that neither face of a slab feels the other
FAMILIES = 5  # of planes, from the densest; the fifth of bcc is (111)
FLAT, MOSTLY = 2.5, 0.95  # within so many atomic spacings, this share of the atoms must fit too
TRIED = 60  # atoms of a surface, around which it is seen whether it is flat
LAYERED = 2.5  # atomic spacings of depth, beyond which all layers count as one
ZONE = 3.3  # atomic spacings of depth, that a surface makes precise
COMMON = 0.03  # share of a structure's atoms in that depth


class Surface(Cells):
    """A builder of slabs of an ordered crystal, which is cut on one plane and at one height."""

    is_phase = False

    def __init__(self, host: Cells, matrix: Ints, height: float) -> None:
        """`matrix` is one of the host's `slip_matrices`, and `height` is fractional in it."""
        super().__init__(host.motif, host.elements)
        self._host = host
        cell = self._filled(host.motif.primitive(), matrix, np.random.default_rng(0))
        inverse = np.linalg.inv(cell.cell)
        self.normal: Floats = inverse[:, 2] / np.linalg.norm(inverse[:, 2])
        fractional = (cell.positions @ inverse - [0, 0, height]) % 1
        self._period = cell.cell[2]
        vectors = np.vstack([cell.cell[:2], (self._period @ self.normal + VACUUM) * self.normal])
        self.cut = replace(cell, positions=fractional @ cell.cell, cell=vectors)  # not relaxed
        self.slab = self.cut  # the caller may put a relaxed one in its place
        self.area = float(np.linalg.norm(np.cross(*vectors[:2])))  # Å², of each face
        self.places = Places(self.cut, host.motif.spacing, self.elements).of()

    @property
    def title(self) -> str:
        indices = self.motif.cell @ self.normal
        indices /= np.abs(indices)[np.abs(indices) > 1e-6].min()
        whole = next(k * indices for k in range(1, 25) if _is_whole(k * indices))
        if len(self.motif.parameters) == 1:  # cubic, where neither sign nor order tells
            whole = np.sort(np.abs(whole))[::-1]
        elif whole[np.abs(whole) > 0.5][0] < 0:
            whole = -whole
        plane = (" " if whole.min() < -0.5 else "").join(str(round(each)) for each in whole)
        return f"the ({plane}) surface of {self._host.title}"

    def block(self, atoms: float, random: np.random.Generator) -> Structure:
        """Any but the least has even counts of cells, which the usual reconstructions need."""
        return self.repeated(self.slab, atoms)

    def repeated(self, slab: Structure, atoms: float) -> Structure:
        widths, counts = 1 / np.linalg.norm(slab.cell[1::-1], axis=1), np.ones(2, np.int64)
        while counts.prod() * len(slab.species) < 0.8 * atoms:
            axis = np.argmin(np.round(widths * counts, 6))
            counts[axis] += 2 - counts[axis] % 2
        return repeated(slab, (counts[0], counts[1], 1))

    def closed(self, block: Structure, opening: float) -> Structure:
        """Put its images as if the crystal had been cut, and opened by so many Å."""
        return replace(
            block, cell=np.vstack([block.cell[:2], self._period + opening * self.normal])
        )

    def depths(self) -> Floats:
        """Return how far each atom of the least slab is below its nearer face, Å."""
        heights = self.cut.positions @ self.normal
        return np.asarray(np.minimum(heights.max() - heights, heights - heights.min()).round(4))

    def layers(self) -> Ints:
        """Number the atoms of the least slab by their layer. The bulk is 0; like faces agree."""
        keys = np.column_stack([-self.depths(), self.places.round(4)])
        keys[self.depths() > LAYERED * self.motif.spacing] = -np.inf
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def defects(self, atoms: float, unit: Structure | None = None) -> dict[str, Structure]:
        """Return a flat block, and the same with each defect of its upper face, not relaxed.

        It repeats the least slab, or a `unit` that is a block of those.
        """
        unit = unit or self.slab
        flat = self.repeated(unit, atoms)
        counts = np.rint(np.diag(unit.cell @ np.linalg.inv(self.cut.cell))).astype(int)
        cut = self.repeated(repeated(self.cut, (counts[0], counts[1], 1)), atoms)
        heights = (cut.positions @ self.normal).round(4)
        top, bottom = int(heights.argmax()), np.flatnonzero(heights == heights.min())
        # The next layer of the crystal is its lowest, one period higher.
        next_layer = cut.positions[bottom] + self._period
        next_layer += (flat.positions - cut.positions)[heights == heights.max()].mean(axis=0)

        def with_atoms(chosen: Ints) -> Structure:
            species = np.append(flat.species, flat.species[bottom[chosen]])
            positions = np.vstack([flat.positions, next_layer[chosen]])
            return replace(flat, species=species, positions=positions)

        across = (next_layer @ np.linalg.inv(flat.cell))[:, 1].round(6) % 1
        under = np.flatnonzero(heights < heights.max() - self.motif.spacing)
        buried = under[distances_to(cut, cut.positions[top], under).argmin()]
        return {
            "flat": flat,
            "an adatom": with_atoms(np.array([0])),
            "a vacancy in it": without(flat, top),
            "a vacancy under it": without(flat, buried),
            "a vacancy deep under it": without(flat, int(self.depths().argmax())),
            "a step": with_atoms(np.flatnonzero(across < 0.5)),
        }


class Facet(NamedTuple):
    """A surface as a structure has it."""

    surface: Surface
    share: float  # of the structure's atoms, that it would make precise


def common_surfaces(structure: Structure, host: Cells, scale: float = 1.0) -> list[Facet]:
    """Return the commonest first. The structure's crystal is `scale` times as large as `host`."""
    if not host.is_ordered or host.motif.is_sheet:
        return []
    spacing, surfaces = host.motif.spacing, _distinct_surfaces(host)
    places = Places(structure, scale * spacing, host.elements)
    around = places.around

    def is_flat(atom: int, surface: Surface) -> bool:
        near = around.tree.query_ball_point(around.points[atom], FLAT * scale * spacing)
        misfits = cdist(places.of(around.atoms[near]), surface.places).min(axis=1)
        return bool(np.mean(misfits < FITS) > MOSTLY)

    centres = np.random.default_rng(0).permutation(len(structure.species))[:SAMPLE]
    found = places.of(centres)
    of_outermost = [cdist(found, s.places[s.depths() == 0]).min(axis=1) for s in surfaces]
    facets, least = [], np.min(of_outermost, axis=0)
    for surface, own in zip(surfaces, of_outermost, strict=True):
        if len(atoms := centres[(own == least) & (own < FITS)]):
            flat = len(atoms) * np.mean([is_flat(atom, surface) for atom in atoms[:TRIED]])
            area = flat * 2 * surface.area / np.count_nonzero(surface.depths() == 0)
            facets.append(Facet(surface, min(float(ZONE * area / spacing**2 / len(centres)), 1.0)))
    return sorted((each for each in facets if each.share >= COMMON), key=lambda each: -each.share)


def terminations(host: Cells, matrix: Ints) -> list[Surface]:
    """Return one for each gap between the layers of a plane, which is one of `slip_matrices`."""
    heights = np.unique((host.motif.primitive().sites @ np.linalg.inv(matrix))[:, 2].round(6) % 1)
    return [Surface(host, matrix, height) for height in heights - 1e-4]


def _distinct_surfaces(host: Cells) -> list[Surface]:
    """Return one for each of the densest planes, and for each gap between its layers."""
    found: dict[bytes, Surface] = {}
    for matrix in host.slip_matrices(THICKNESS * host.motif.spacing, FAMILIES):
        for surface in terminations(host, matrix):
            outermost = np.unique(surface.places[surface.depths() == 0].round(3) + 0.0, axis=0)
            found.setdefault(outermost.tobytes(), surface)
    return list(found.values())


def _is_whole(values: Floats) -> bool:
    return bool(np.abs(values - values.round()).max() < 1e-3)
