"""Make the fast model safe on the structure's own boundaries, where a user may hold atoms fast.

They stay precise otherwise, so they get the least emphasis that serves, and only forces count.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from apserver.accuracy.frames import root_mean_square
from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, find_bonds
from apserver.geometry.placement import in_atom_order
from apserver.method.step import switch_at
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Flags, Floats, Ints
from apserver.workflows.bulk.defects import relaxed
from apserver.workflows.bulk.dynamics import thermal_frames
from apserver.workflows.bulk.places import Places
from apserver.workflows.calibrate.report import HeldFast
from apserver.workflows.calibrate.triplets.least_squares import Emphasis, Labelled, LeastSquares
from apserver.workflows.calibrate.triplets.own_frames import OwnFrame
from apserver.workflows.calibrate.triplets.training import CLOSEST, Trainer

STRANGE = 1.2  # g, from which a precise atom is in the core of a boundary or a defect
PIECES, SAMPLE = 8, 1000  # cut from the structure; and the atoms that are tried as their centres
MOVING, CUT = 3.3, 5.5  # atomic spacings from a centre: of the atoms that move, and of all
FRAMES, STRIDE = 3, 20  # of each run; and the steps between them
GOOD = 90.0  # meV/Å; it leaves room for the places that were not cut out
EMPHASES = 0.15, 0.3, 0.5, 0.8  # of a force, in one attempt after the other
_OPEN = np.zeros((3, 3)), np.zeros(3, np.bool_)  # a cell, and its periodic directions


class _Piece(NamedTuple):
    """A ball of atoms in a shell that stands still."""

    frames: list[Structure]  # from a run with the precise model
    is_moving: Flags
    is_strange: Flags
    shortest: float  # Å, of the bonds in those frames


class Boundaries:
    """Warm pieces of a structure, from where it is not crystal."""

    def __init__(
        self, trainer: Trainer, own: OwnFrame, precise: Probe, random: np.random.Generator
    ) -> None:
        self._trainer, self._precise, self._random = trainer, precise, random
        self._bulk, (structure, usable) = trainer.sources[0], own
        switch = switch_at(trainer.mixed(structure), structure.positions, structure.cell, False)
        is_strange = usable & (in_atom_order(switch.placed, switch.g.values[0]) > STRANGE)
        is_strange &= in_atom_order(switch.placed, switch.weights.fast) == 0
        self.pieces: list[_Piece] = []
        if not is_strange.any():
            return
        around, is_left = Surroundings(structure, CUT * self._bulk.spacing), is_strange.copy()
        for centre in self._centres(structure, np.flatnonzero(is_strange)):
            if is_left[centre] and len(self.pieces) < PIECES:
                bonds = around.bonds(np.array([centre]))
                atoms = np.append(centre, bonds.partners)
                vectors = np.vstack([[0, 0, 0], bonds.vectors])
                ball = Structure(structure.elements, structure.species[atoms], vectors, *_OPEN)
                is_moving = np.append(0, bonds.lengths) < MOVING * self._bulk.spacing
                is_left[atoms[is_moving]] = False
                with suppress(InputError):  # atoms may be too close for any model
                    self.pieces.append(self._warmed(ball, is_moving, is_strange[atoms]))

    def make_safe(self, problem: LeastSquares) -> None:
        """Fit to them until the fast model holds them. The trainer is left with that model."""
        for emphasis in EMPHASES:
            found, runs = self._tried()
            if found.is_stable and found.force_error <= GOOD:
                return
            samples = [
                self._labelled(piece, frame, emphasis)
                for piece, run in zip(self.pieces, runs, strict=True)
                for frame in [piece.frames[self._random.integers(FRAMES)], *run[-2:]]
            ]
            self._trainer.add(problem, samples)
            self._trainer.fit(problem)

    def held_fast(self) -> HeldFast:
        return self._tried()[0]

    def _tried(self) -> tuple[HeldFast, list[list[Structure]]]:
        """Run each with the fast model alone. Also return the frames before any collapse."""
        fast, errors, runs = self._trainer.fast_probe(), [], []
        for piece in self.pieces:
            run: list[Structure] = []
            with suppress(InputError):
                for frame in self._run(fast, piece.frames[-1], piece.is_moving):
                    if self._shortest(frame) < CLOSEST * piece.shortest:
                        break
                    run.append(frame)
            runs.append(run)
            for frame in run or piece.frames:
                off = 1e3 * (fast(frame).forces - self._precise(frame).forces)
                errors.append((off[piece.is_moving], off[piece.is_moving & piece.is_strange]))
        around, within = (root_mean_square(np.vstack(each)) for each in zip(*errors, strict=True))
        return HeldFast(around, within, all(len(run) == FRAMES for run in runs)), runs

    def _centres(self, structure: Structure, atoms: Ints) -> list[int]:
        """Take in turn an atom by chance, and the one that is least like those before it."""
        atoms, spacing = self._random.permutation(atoms)[:SAMPLE], self._bulk.spacing
        marks = Places(structure, spacing, structure.elements).of(atoms)
        unlikeness, found = np.full(len(atoms), np.inf), []
        for turn in range(min(4 * PIECES, len(atoms))):
            found.append(int(unlikeness.argmax()) if turn % 2 else turn)
            unlikeness = np.minimum(unlikeness, np.linalg.norm(marks - marks[found[-1]], axis=1))
        return [int(atoms[each]) for each in found]

    def _warmed(self, ball: Structure, is_moving: Flags, is_strange: Flags) -> _Piece:
        held = np.flatnonzero(~is_moving).tolist()
        start = relaxed(ball, self._precise, self._bulk.nearest, held=held)
        frames = list(self._run(self._precise, start, is_moving))
        return _Piece(frames, is_moving, is_strange, min(map(self._shortest, frames)))

    def _run(self, model: Probe, start: Structure, is_moving: Flags) -> Iterator[Structure]:
        def forces(frame: Structure) -> Floats:
            return model(frame).forces

        kelvin = self._bulk.temperature
        return islice(
            thermal_frames(forces, start, kelvin, self._random, STRIDE, is_moving), FRAMES
        )

    def _shortest(self, frame: Structure) -> float:
        nearest = self._bulk.nearest
        return float(find_bonds(frame, nearest).lengths.min(initial=nearest))

    def _labelled(self, piece: _Piece, frame: Structure, emphasis: float) -> Labelled:
        ones, by = np.ones(len(frame.species)), Emphasis(emphasis, 0.0, 0.0, 0.0, 0.0)
        return Labelled(frame, ones, 0 * ones, 0 * ones, self._precise(frame), by, piece.is_moving)
