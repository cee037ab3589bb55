"""The fit itself: it minimises the error Σ λ_i (E_i^fast - E_i^precise) and its slopes."""

from concurrent.futures import ThreadPoolExecutor
from copy import copy
from typing import NamedTuple

import numpy as np
import scipy.linalg

from apserver.formats.structure import Structure
from apserver.models.splines import Knots
from apserver.parallel.probe import Answer
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.workflows.calibrate.triplets.design import ModelForm, design_of

RIDGE = 1e-13  # of each column's own square
SMOOTHNESS = 0.02  # eV/Å of force error that a third difference of 1 eV in φ is worth
SEAM_SMOOTHNESS = 3.0  # likewise, of a second difference in a coupling of the seam term
WALL_GROWTH, LEAST_WALL = 1.25, 10.0  # of φ's slope from knot to knot, and that slope in eV/Å
PACE = 2.0  # on the own energy of an atom at which λ moves fastest, beyond its λ


class Emphasis(NamedTuple):
    """What each kind of row counts, beside a force in eV/Å."""

    force: float
    atom: float  # 1/Å, each atom's own energy
    total: float  # 1/Å, Σ λ E, over the root of Σ λ
    virial: float  # 1/Å, likewise
    hand_over: float  # 1/Å, the slope of Σ λ E as all d grow together, likewise


class Labelled(NamedTuple):
    """A frame with its weights and the precise model's answer."""

    structure: Structure
    weights: Floats  # (atoms,) λ, but never quite 0; or 0 for atoms that are left out
    switch: Floats  # (atoms,) λ itself
    paces: Floats  # (atoms,) |dλ/dd|, as a share of its greatest
    precise: Answer  # for those weights
    emphasis: Emphasis
    counted: Flags | None = None  # the atoms whose forces count, if not all do


class LeastSquares:
    """The normal equations of the fit, so that a frame's rows need not be stored."""

    def __init__(self, form: ModelForm, crystals: list[Structure], cores: int) -> None:
        self.form, self._cores = form, cores
        size = len(form.elements) * form.cuts[-1] + 1
        self._normal, self._by_entropy = np.zeros((size, size)), np.zeros(size - 1)
        self.entropy = 0.0  # k, that a fast atom should have beyond a precise one
        # Energies count from those of the perfect crystals, or rounding would swamp what varies.
        rows = np.vstack([design_of(form, c, np.ones(len(c.species))).energies for c in crystals])
        members = np.eye(len(form.elements))[np.concatenate([each.species for each in crystals])]
        self._origins = members.T @ rows / members.sum(axis=0).clip(1)[:, None]
        self._origins[:, :: form.cuts[-1]] = 0.0

    def add(self, samples: list[Labelled]) -> Floats:
        """Add their rows, and return the one of the mean gap of all their atoms together.

        The sum is taken in order, so the number of cores changes no bit.
        """
        gaps = np.zeros(len(self._normal))
        with ThreadPoolExecutor(self._cores) as pool:
            for start in range(0, len(samples), 2 * self._cores):  # each result is large
                for square, gap in pool.map(self._square, samples[start : start + 2 * self._cores]):
                    self._normal += square
                    gaps += gap
        return gaps / max(sum(float(each.switch.sum()) for each in samples), 1.0)

    def gap_row(self, sample: Labelled) -> Floats:
        """Return the row of Σ λ E, whose error is that of the mixed energy."""
        return self._square(sample)[1]

    def energy_rows(self, species: Ints, design: Floats, precise: Floats) -> Floats:
        """Return the rows of the energies of atoms of these species."""
        return np.column_stack([design - self._origins[species], precise])

    def add_rows(self, rows: Floats) -> None:
        """Each has a factor for every coefficient, and then what their sum should be."""
        self._normal += rows.T @ rows

    def add_thermal_mean(self, emphasis: float, row: Floats, by_entropy: float) -> None:
        """Add a row whose sum should grow by `by_entropy` times `entropy`, which is set later."""
        self.add_rows(emphasis * row[None])
        self._by_entropy += emphasis**2 * by_entropy * row[:-1]

    def shortened(self, intervals: int) -> "LeastSquares":
        """Return a copy whose pairs end at one of the knots, by leaving out the splines beyond."""
        form, other = self.form, copy(self)
        other.form = form._replace(knots=Knots(0.0, intervals * form.knots.step, intervals))
        kept = np.ones((len(form.elements), form.cuts[-1]), np.bool_)
        within = np.tile(np.arange(form.knots.intervals) < intervals, len(form.elements))
        kept[:, form.cuts[0] : form.cuts[1]] = within
        with_wanted = np.append(kept, True)
        other._normal = self._normal[np.ix_(with_wanted, with_wanted)]
        other._by_entropy = self._by_entropy[kept.ravel()]
        other._origins = self._origins[:, kept.ravel()]
        return other

    def solve(self, shortest: Floats | float = 0.0) -> Floats:
        """`shortest` (a, b) is the distance below which the samples say too little of φ, Å."""
        form, count = self.form, len(self.form.elements)
        normal = self._normal[:-1, :-1].copy()
        wanted = self._normal[:-1, -1] + self.entropy * self._by_entropy
        rough = SMOOTHNESS * np.diff(np.eye(form.knots.intervals + 3)[:, :-3], 3, axis=0)
        pair_columns = np.arange(len(wanted)).reshape(count, -1)[:, form.cuts[0] : form.cuts[1]]
        for columns in pair_columns.reshape(count * count, -1):
            normal[np.ix_(columns, columns)] += rough.T @ rough
        if form.seam:
            steps = np.diff(np.eye(form.seam.knots.intervals + 2)[:, :-2], 2, axis=0)
            couplings = np.arange(len(wanted)).reshape(count, -1)[:, form.cuts[3] :]
            for columns in couplings.reshape(-1, form.seam.knots.intervals):
                normal[np.ix_(columns, columns)] += SEAM_SMOOTHNESS**2 * steps.T @ steps
        scales = np.sqrt(np.diag(normal)) + 1e-30
        normal = normal / scales / scales[:, None] + RIDGE * np.eye(len(scales))
        solution = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal), wanted / scales) / scales
        starts = np.broadcast_to(shortest, (count, count)).flat
        for columns, start in zip(pair_columns.reshape(count * count, -1), starts, strict=True):
            solution[columns] = _with_wall(solution[columns], form.knots.step, float(start))
        solution[:: form.cuts[-1]] -= self._origins @ solution
        return np.asarray(solution)

    def _square(self, sample: Labelled) -> tuple[Floats, Floats]:
        """Return the square of its rows, and the row of Σ λ E."""
        design, precise, by = (
            design_of(self.form, sample.structure, sample.weights),
            sample.precise,
            sample.emphasis,
        )
        weights, paces = sample.weights[design.centres], sample.paces[design.centres]
        species = sample.structure.species[design.centres]
        energies = self.energy_rows(species, design.energies, precise.energies[design.centres])
        root, total = np.sqrt(max(weights.sum(), 1.0)), sample.switch[design.centres] @ energies
        forces = np.column_stack([design.forces, precise.forces[design.touched].ravel()])
        if sample.counted is not None:
            forces = forces[sample.counted[design.touched].repeat(3)]
        rows = [
            by.force * forces,
            by.atom * (weights + PACE * paces)[:, None] * energies,
            by.total / root * total[None],
            by.hand_over / np.sqrt(max(paces.sum(), 1.0)) * (paces @ energies)[None],
            by.virial / root * np.column_stack([design.virial, precise.virial.ravel()]),
        ]
        matrix = np.vstack(rows)
        return matrix.T @ matrix, total


def _with_wall(pair: Floats, step: float, shortest: float) -> Floats:
    """Make φ rise ever more steeply below a distance. Coefficient k acts below (k + 1) steps."""
    first = int(np.clip(shortest / step, 0, len(pair) - 2))
    slope = max(pair[first] - pair[first + 1], LEAST_WALL * step)
    rises = slope * WALL_GROWTH ** np.arange(1, first + 1)
    return np.concatenate([(pair[first] + rises.cumsum())[::-1], pair[first:]])
