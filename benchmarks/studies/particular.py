"""Studies that make sense for one material only, with the structures of those materials."""

from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.build import bcc110, bulk, fcc111, make_supercell
from limits import Figure, Result
from planes import per_area
from subject import Subject

ALUMINIUM, LITHIUM, TITANIUM = 4.043, 3.44, (2.94, 4.65)  # Å; the first is also that of Al₃Li


def _al3li() -> Atoms:
    cube = bulk("Al", a=ALUMINIUM, cubic=True)
    cube.symbols[0] = "Li"
    return cube


def aged_alloy() -> Atoms:
    """A ball of Al₃Li in aluminium with 3% of lithium."""
    atoms = _al3li() * 12
    outside = np.flatnonzero(np.linalg.norm(atoms.positions - 6 * ALUMINIUM, axis=1) > 16.5)
    atoms.symbols[outside] = np.random.default_rng(1).choice(
        ["Al", "Li"], len(outside), p=[0.97, 0.03]
    )
    return atoms


def lithium_on_aluminium() -> Atoms:
    lithium = bcc110("Li", (5, 10, 30), LITHIUM, orthogonal=True, periodic=True)
    aluminium = fcc111("Al", (6, 10, 24), ALUMINIUM, orthogonal=True, periodic=True)
    aluminium.set_cell([*lithium.cell.lengths()[:2], aluminium.cell[2, 2]], scale_atoms=True)
    aluminium.translate(lithium.cell[2])
    atoms = lithium + aluminium
    atoms.cell[2] += aluminium.cell[2]
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)


def _titanium(counts: tuple[int, int, int]) -> tuple[Atoms, Atoms]:
    """Return the metal, and oxygen in each of its octahedral holes."""
    a, c = TITANIUM
    metal = Atoms(
        "Ti2",
        scaled_positions=[[1 / 3, 2 / 3, 1 / 4], [2 / 3, 1 / 3, 3 / 4]],
        cell=[a, a, c, 90, 90, 120],
        pbc=True,
    )
    holes = Atoms("O2", [[0, 0, 0], [0, 0, c / 2]], cell=metal.cell, pbc=True)
    return metal * counts, holes * counts


def titanium_with_oxygen() -> Atoms:
    metal, holes = _titanium((13, 13, 8))
    return metal + holes[np.random.default_rng(1).choice(len(holes), 33, replace=False)]


def ageing(subject: Subject) -> Iterator[Result]:
    def energies(atoms: Atoms) -> np.ndarray:
        return subject.energies(subject.frame_of(atoms))

    pure = bulk("Al", a=ALUMINIUM, cubic=True) * 7
    (solution := pure.copy()).symbols[1] = "Li"
    of_pure = energies(pure)
    binding = energies(solution[1:]) - energies(solution) - energies(pure[1:]) + of_pure
    yield Figure.LITHIUM.found(*1e3 * binding)

    ordered = make_supercell(_al3li(), [[1, -1, 0], [0, 1, -1], [7, 7, 7]])
    ordered.translate([0.2] * 3)  # so that no layer lies in the cut
    ordered.wrap()
    of_ordered = energies(ordered)
    ordered.cell[2] += ordered.cell[0] / 2
    boundary = energies(ordered) - of_ordered
    yield Figure.ANTIPHASE.found(*per_area(boundary, subject.frame_of(ordered)))

    layers = _al3li() * (1, 1, 20)
    layers.symbols[len(layers) // 2 :] = "Al"
    apart = (of_pure / len(pure) + of_ordered / len(ordered)) * len(layers) / 2
    yield Figure.INTERFACE.found(*per_area(energies(layers) - apart, subject.frame_of(layers)) / 2)


def oxygen(subject: Subject) -> Iterator[Result]:
    def energies(atoms: Atoms, held: tuple[int, ...] = ()) -> np.ndarray:
        return subject.energies(subject.frame_of(atoms), held)

    metal, holes = _titanium((10, 10, 6))
    atoms = holes[:1] + metal
    of_solute, order = energies(atoms), atoms.get_distances(0, range(len(atoms)), True).argsort()
    beside = atoms[np.arange(len(atoms)) != order[1]]
    yield Figure.OXYGEN.found(*energies(beside) - of_solute - energies(metal[1:]) + energies(metal))
    atoms.positions[0, 0] += TITANIUM[0] / 2  # half way to the next hole of the basal plane
    yield Figure.OXYGEN_JUMP.found(*energies(atoms, (0, order[-1])) - of_solute)


def stone_wales(subject: Subject) -> Iterator[Result]:
    sheet = subject.block(1500)
    first, second = sheet.positions[:2].copy()
    turned = np.cross(second - first, [0, 0, 1]) / 2
    sheet.positions[:2] = (first + second) / 2 + [turned, -turned]
    yield Figure.STONE_WALES.found(*subject.formation(sheet))
