"""Frames of all that the fast model can meet before it has handed over."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
from ase import units

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, find_bonds
from apserver.geometry.deformations import cleaved, repeated, rippled, strained, upright
from apserver.models.budget import Budget
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats, Ints
from apserver.workflows.bulk.arrangements import Interface
from apserver.workflows.bulk.cells import Cells
from apserver.workflows.bulk.defects import LONGEST_SLIP, cut, easy_slips, relaxed, without
from apserver.workflows.bulk.dynamics import UnstableError, thermal_frames
from apserver.workflows.bulk.melt import LINDEMANN, molten
from apserver.workflows.bulk.vacancies import Vacancies
from apserver.workflows.calibrate.triplets.novelty import SoundFrames

ATOMS = 200  # smaller cells do not carry over to large ones
RUNS, STRIDE = 6, 12
LARGEST_STRAIN = 0.16
RESTING = 60, 240  # cells under strain: of a random alloy, and the far smaller ones of the rest
SMALL_STRAIN = 0.012  # norm of the tensor, up to which the bulk counts as sound
LOAD = 0.02  # likewise, at its rim
MELTED = 0.3  # atomic spacings, the root mean square of a displacement
SLIP_THICKNESS, SLAB = 8.0, 13.0  # atomic spacings
EASY_SLIPS = 3
WARM_BLOCKS, BLOCK_ATOMS = 16, 750  # of a random alloy
SLOPES = 0.1, 0.2, 0.35, 0.6  # of a sheet's ripples; the first two count as sound
ROOMY = 0.88  # nearest distances

Forces = Callable[[Structure], Floats]


class Frames:
    """A source of frames of one crystal, from a few thermal runs."""

    frames_a_run = 4

    def __init__(
        self,
        cells: Cells,
        own_spacing: float,
        precise: Probe,
        temperature: float,
        random: np.random.Generator,
        budget: Budget,
        guide: Probe | None,
    ) -> None:
        """Run the dynamics. `cells` is at rest, and `own_spacing` is that of the user's bulk.

        A `guide` runs them, if the budget does not allow for the precise model.
        """
        self._guide, self.budget = guide or precise, budget
        self.cells, self._precise, self._random = cells, precise, random
        self.temperature, self.spacing = temperature, cells.motif.spacing
        self._spanned = np.isfinite(cells.motif.heights)  # the axes along which it can be strained
        # Each is the sites, the strain that they ran under and the displacements without it.
        self._shaken: list[tuple[Structure, Floats, Floats]] = []
        self._run(np.zeros((3, 3)), 1)
        self.expansion = expansion = self._expansion()
        # A structure under load says nothing of the bulk that is to be fast.
        self.swelling = float(np.clip(own_spacing / self.spacing - 1, -0.01, expansion + 0.01))
        self._swellings = min(0, self.swelling), max(expansion, self.swelling)
        runs = RUNS * (2 if cells.is_present.sum() > 1 else 1)
        for swelling in np.linspace(*self._swellings, runs - 1):
            self._run(swelling * np.eye(3) + self._strain(SMALL_STRAIN), self.frames_a_run)
        self.thermal = [self._frame(*each) for each in self._shaken]
        self.displacement = float(np.std([each[2] for each in self._shaken]))
        self.sites = strained(self._shaken[0][0], self.swelling * np.eye(3))
        self._slip_cells = cells.slip_cells(SLIP_THICKNESS * self.spacing, random)
        self.nearest = float(find_bonds(self.sites, 2 * self.spacing).lengths.min())
        self.has_random_sites = cells.is_phase and not cells.is_ordered and budget.allows_dynamics

    def unseen(self) -> list[Structure]:
        """Return frames from a run of their own, at the volume of the user's bulk."""
        sites = strained(self.cells.block(ATOMS, self._random), self.swelling * np.eye(3))
        run = self.dynamics(self._forces, sites, self.temperature)
        return list(islice(run, 2 * self.frames_a_run))

    def dynamics(self, forces: Forces, start: Structure, temperature: float) -> Iterator[Structure]:
        return thermal_frames(forces, start, temperature, self._random, STRIDE)

    def makers(self) -> list[tuple[str, Callable[[], Structure], int]]:
        """Return the kinds of random frame, each with how many to draw."""
        has_sites_only = not (self.cells.interstitials or isinstance(self.cells, Vacancies))
        return [
            ("stretched", partial(self.stretched, LARGEST_STRAIN), 24),
            ("stretched", partial(self.wavy, LARGEST_STRAIN), 12),
            ("pushed", self.pushed, 24),
            ("slipped", self.slipped, 48 * has_sites_only),
            ("resting", partial(self.resting, LARGEST_STRAIN), RESTING[self.cells.is_ordered]),
            ("pushed", self.swapped, 6 * has_sites_only * (len(self.cells.elements) > 1)),
        ]

    def to_learn(self) -> SoundFrames:
        """Return the frames that the descriptor is to accept."""
        others = [self.sound() for _ in range(6)] + self.loaded()
        # Chance gives a few sites rare neighbours, and only many sites show how rare.
        blocks = self.large_blocks(WARM_BLOCKS * self.has_random_sites)
        more = [frame for each in blocks for frame in self.heated(each, self.temperature, 1)]
        is_ordered = self.cells.is_ordered
        found = SoundFrames(self.thermal + more, others, self.displacement, is_ordered, bool(more))
        if isinstance(self.cells, Vacancies):
            return found._replace(has_random_sites=True, places=self.cells.places, is_defect=True)
        return found

    def large_blocks(self, count: int) -> list[Structure]:
        blocks = [self.cells.block(BLOCK_ATOMS, self._random) for _ in range(count)]
        return [strained(each, self.swelling * np.eye(3)) for each in blocks]

    def warm(self) -> list[tuple[str, Structure]]:
        """Return the sound frames that are fitted, each with its kind. Either half is a sample."""
        found = [*self.thermal[::2], *self.thermal[1::2], *(self.sound() for _ in range(4))]
        return [("thermal", frame) for frame in found]

    def elastic(self) -> list[Structure]:
        return [self.resting(0.02) for _ in range(25)]

    def sound(self) -> Structure:
        """Bulk from 0 K to the temperature, under a small strain."""
        return self._warm(self._small_strain(), self._random.uniform(0, 1.05))

    def loaded(self) -> list[Structure]:
        """Bulk under the largest strains at which all should be fast, both cold and warm."""
        strains = [sign * np.eye(3) for sign in (1, -1)] + [self._strain(1.0) for _ in range(4)]
        strains = [
            LOAD / np.linalg.norm(each) * each + self.swelling * np.eye(3) for each in strains
        ]
        found = [self._warm(strain, heat) for strain in strains for heat in (0.0, 0.7)]
        return found + self._ripples(SLOPES[:2], 0.7)

    def stretched(self, most: float) -> Structure:
        return self._warm(self._strain(most), self._heat())

    def resting(self, most: float) -> Structure:
        """Under a uniform strain. Half of those with several sites have them a little off."""
        cell = self.cells.smallest(self._random)
        if self._random.random() < 0.3:
            off = self._random.normal(
                0, 0.2 * most * self.spacing * self._random.random(), cell.positions.shape
            )
            cell = replace(cell, positions=cell.positions + off)
        return strained(cell, self._strain(most))

    def wavy(self, most: float) -> Structure:
        """Under a strain that varies from atom to atom, as near a dislocation or a crack."""
        frame, random = self._warm(self._strain(0.3 * most), 0.6 * self._heat()), self._random
        positions = frame.positions.copy()
        for _ in range(2):
            wave = (
                2
                * np.pi
                * np.linalg.inv(frame.cell)
                @ random.permutation([1, *random.integers(-1, 2, 2)])
            )
            size = most * random.random() / np.linalg.norm(wave)
            phases = frame.positions @ wave + random.uniform(0, 7)
            positions += np.outer(np.sin(phases), size * self._directions(1)[0])
        return replace(frame, positions=positions)

    def pushed(self) -> Structure:
        frame, random = self._warm(self._small_strain(), self._heat()), self._random
        atoms = self._to_push(frame)
        farthest = min(11 * self.displacement, 0.36 * self.nearest)  # by then it is precise
        lengths = random.uniform(0.35, 1, (len(atoms), 1)) * farthest
        frame.positions[atoms] += lengths * self._directions(len(atoms))
        return frame

    def _to_push(self, frame: Structure) -> Ints:
        atoms = self._random.choice(len(frame.species), 3, replace=False)
        if solutes := self.cells.interstitials:  # they are the ones that jump
            atoms[0] = self._random.choice(np.flatnonzero(np.isin(frame.species, solutes)))
        return atoms

    def swapped(self) -> Structure:
        """With a few atoms of another element. At an interface, any order may pass for sound."""
        frame, count = self._warm(self._small_strain(), self._heat()), len(self.cells.elements)
        swaps = self._random.integers(3, ATOMS // 4) if isinstance(self.cells, Interface) else 3
        species, atoms = frame.species.copy(), self._random.choice(len(frame.species), swaps)
        species[atoms] = (species[atoms] + self._random.integers(1, count, swaps)) % count
        return replace(frame, species=species)

    def slipped(self) -> Structure:
        """Cut on a dense plane, and shifted along it. Some are opened, up to a free surface."""
        random = self._random
        cells = self._slip_cells
        cell = cells[random.choice(len(cells), p=np.array([3, 2, 1]) / 6)]
        normal = _normal_of(cell)
        along = self._directions(1)[0]
        along -= normal * (along @ normal)
        shift = along / np.linalg.norm(along) * self.nearest * LONGEST_SLIP * random.random() ** 1.5
        shift += normal * self.spacing * random.choice([0, 0, 0, 0.1, 0.3, 3]) * random.random()
        frame = cut(cell, random.random(), shift)
        noise = random.normal(
            0, self.displacement * random.choice([0, 0, 0.5]), cell.positions.shape
        )
        return replace(frame, positions=frame.positions + noise)

    def slab(self) -> Structure:
        """Warm, and thick enough to have a seam under each surface."""
        frame = self._warm(self._small_strain(), 1.0)
        frame = upright(frame) if self.cells.motif.is_sheet else frame
        return cleaved(repeated(frame, (1, 1, round(SLAB * self.spacing / frame.cell[2, 2]))))

    def easy_slips(self) -> list[list[Structure]]:
        return easy_slips(self._slip_cells, self._precise, self.nearest)[:EASY_SLIPS]

    def point_defects(self) -> tuple[list[Structure], list[Structure]]:
        """Return relaxed vacancies, interstitials and antisites; and steps of a vacancy's hop."""
        random, starts = self._random, []
        count, steps = self.budget.defect_atoms, self.budget.relaxation_steps
        sites = strained(self.cells.block(count, random), self.swelling * np.eye(3))
        for own in np.argsort(np.bincount(sites.species), kind="stable")[-2:]:
            if len(choices := np.flatnonzero(sites.species == own)):
                starts.append(without(sites, atom := random.choice(choices)))
        bond = Surroundings(sites, 2 * self.spacing).nearest(np.array([atom]), 1)[0, 0]
        ways = bond / np.linalg.norm(bond), np.eye(3)[0], np.array([1, 1, 0.05]) / 2**0.5
        for way in ways[: self.budget.interstitials]:
            positions = np.vstack([sites.positions, sites.positions[atom]])
            positions[[atom, -1]] += np.outer([1, -1], 0.35 * self.nearest * way)
            species = np.append(sites.species, sites.species[atom])
            starts.append(self._eased(replace(sites, species=species, positions=positions)))
        starts += self._antisites(sites)
        resting = [relaxed(start, self._precise, self.nearest, steps) for start in starts]
        return resting, [self._hop(share) for share in (0.0, 0.15, 0.3, 0.5)]

    def _hop(self, share: float) -> Structure:
        frame = self._warm(self._small_strain(), self._heat())
        atom = self._random.integers(len(frame.species), size=1)
        bonds = Surroundings(frame, 2 * self.spacing).bonds(atom)
        nearest = bonds.lengths.argmin()
        frame.positions[bonds.partners[nearest]] -= share * bonds.vectors[nearest]
        return without(frame, atom[0])

    def _antisites(self, sites: Structure) -> list[Structure]:
        """In a compound, two neighbours of unlike elements that have changed places, or one has."""
        bonds = find_bonds(sites, 1.3 * self.nearest)
        unlike = np.flatnonzero(sites.species[bonds.centres] != sites.species[bonds.partners])
        if not (self.cells.is_ordered and len(unlike)):
            return []
        bond = self._random.choice(unlike)
        ends, found = np.array([bonds.centres[bond], bonds.partners[bond]]), []
        for changed in [0, 1], [0], [1]:
            species = sites.species.copy()
            species[ends[changed]] = sites.species[ends[::-1][changed]]
            found.append(replace(sites, species=species))
        return found

    def perfect(self) -> list[Structure]:
        """Every defect's energy is measured from these: at rest, and at the user's volume."""
        if not self.cells.is_ordered:
            return []
        cell = self.cells.smallest(self._random)
        return [cell, strained(cell, self.swelling * np.eye(3))]

    def layered(self) -> list[Structure]:
        """Return what has a gap of its own in each layer, which a precise zone would add up."""
        return []

    def arrangements(self) -> list[Structure]:
        """Return what has a small energy that matters: solutes, coherent boundaries and bends."""
        starts = self.cells.arrangements(self._random) if self.budget.allows_dynamics else []
        starts = [strained(each, self.swelling * np.eye(3)) for each in starts]
        found = [relaxed(each, self._precise, self.nearest) for each in starts]
        return found + self._ripples(SLOPES, 0.0)

    def _ripples(self, slopes: tuple[float, ...], heat: float) -> list[Structure]:
        if not self.cells.motif.is_sheet:
            return []
        return [rippled(self._warm(np.zeros((3, 3)), heat), slope) for slope in slopes]

    def heated(self, start: Structure, temperature: float, count: int) -> list[Structure]:
        try:
            return list(islice(self.dynamics(self._forces, start, temperature), count))
        except InputError:  # the precise model need not hold all that is tried here
            return []

    def melt(self) -> list[Structure]:
        """Return a melt or a glass at the temperature, at two densities; or none."""
        ratio = 3**0.5 * self.displacement / self.nearest
        melts_near = self.temperature * (LINDEMANN / ratio) ** 2
        start = molten(self.sites, self._guide, melts_near, self.nearest, self._random)
        loose = self.heated(start, self.temperature, 10)[4::2] if start else []
        dense = [strained(frame, -0.02 * np.eye(3)) for frame in loose[-1:]]
        return loose + [f for each in dense for f in self.heated(each, self.temperature, 5)[::2]]

    def _eased(self, frame: Structure) -> Structure:
        """Push apart the atoms that are very close, before any model sees them."""
        for _ in range(25):
            bonds, positions = find_bonds(frame, ROOMY * self.nearest), frame.positions.copy()
            stretches = 0.4 * (ROOMY * self.nearest / bonds.lengths - 1)
            np.add.at(positions, bonds.partners, stretches[:, None] * bonds.vectors)
            frame = replace(frame, positions=positions)
        return frame

    def _forces(self, frame: Structure) -> Floats:
        return self._guide(frame).forces

    def _run(self, strain: Floats, count: int) -> None:
        sites = self.cells.block(ATOMS, self._random)
        for frame in islice(
            self.dynamics(self._forces, strained(sites, strain), self.temperature), count
        ):
            moves = frame.positions @ np.linalg.inv(np.eye(3) + strain) - sites.positions
            moves -= moves.mean(axis=0)
            if np.sqrt(3 * moves.var()) > MELTED * self.spacing:
                raise UnstableError(f"the crystal melts or transforms at {self.temperature:g} K")
            self._shaken.append((sites, strain, moves))

    def _expansion(self) -> float:
        """Return the strain at which the first thermal frame would be free of pressure."""
        sites, _, moves = self._shaken[0]
        kinetic, step = 3 * len(moves) * units.kB * self.temperature, 0.005
        now, later = (
            np.trace(self._precise(self._frame(sites, strain * np.eye(3), moves)).virial) + kinetic
            for strain in (0, step)
        )
        return float(np.clip(step * now / (now - later), 0, 0.04))

    def _frame(self, sites: Structure, strain: Floats, moves: Floats) -> Structure:
        return strained(replace(sites, positions=sites.positions + moves), strain)

    def _warm(self, strain: Floats, heat: float) -> Structure:
        """Any thermal frame's displacements, scaled, serve under any strain."""
        sites, _, moves = self._shaken[self._random.integers(len(self._shaken))]
        return self._frame(sites, strain, heat * moves)

    def _heat(self) -> float:
        return float(self._random.choice([0.2, 0.7, 1.0, 1.0, 1.15]))

    def _small_strain(self) -> Floats:
        return self._random.uniform(*self._swellings) * np.eye(3) + self._strain(SMALL_STRAIN)

    def _strain(self, most: float) -> Floats:
        """Many lie along the crystal's own directions, or change the volume alone."""
        random, kind = self._random, self._random.integers(6)
        one, other = (self._crystal_direction() for _ in range(2))
        strain = random.normal(size=(3, 3))
        if kind == 0:
            strain = np.eye(3) + 0.3 * random.random() * strain
        elif kind == 1:
            strain = np.outer(one, one) - random.choice([0, random.uniform(0, 0.5)]) * (
                np.eye(3) - np.outer(one, one)
            )
        elif kind == 2:
            strain = np.outer(one, other - one * (one @ other) + 0.01 * strain[0])
        elif kind == 3:
            strain = np.diag(strain[0])
        strain = (strain + strain.T) * np.outer(self._spanned, self._spanned)
        return np.asarray(strain / np.linalg.norm(strain) * most * random.uniform(-1, 1))

    def _crystal_direction(self) -> Floats:
        cell = self.cells.motif.cell[self._spanned]
        direction = (
            self._random.permutation([1, *self._random.integers(-1, 2, len(cell) - 1)]) @ cell
        )
        return np.asarray(direction / np.linalg.norm(direction))

    def _directions(self, count: int) -> Floats:
        vectors = self._random.normal(size=(count, 3))
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _normal_of(cell: Structure) -> Floats:
    normal = np.linalg.inv(cell.cell)[:, 2]
    return np.asarray(normal / np.linalg.norm(normal))
