"""Train the fast model on what the descriptor leaves to it, and then on its own worst cases."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace as replace_keys

from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings, find_bonds, nearest_to
from apserver.geometry.placement import in_atom_order
from apserver.method.mixture import Mixture
from apserver.method.seam.file import SeamFile
from apserver.method.step import step_at, switch_at
from apserver.models.contract import Model
from apserver.models.triplets.file import TripletsFile, triplets_text
from apserver.models.triplets.model import TripletsModel
from apserver.parallel.engine import Engine
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Flags, Floats, evenly
from apserver.runtime.team import Team
from apserver.switching.settings import Switching
from apserver.workflows.bulk.defects import answer_of, relaxed
from apserver.workflows.bulk.dynamics import UnstableError
from apserver.workflows.bulk.jump import Jump
from apserver.workflows.calibrate.job import hot_temperature
from apserver.workflows.calibrate.triplets.frames import Frames
from apserver.workflows.calibrate.triplets.least_squares import Emphasis, Labelled, LeastSquares
from apserver.workflows.calibrate.triplets.own_frames import OwnFrame

EMPHASES = {
    "thermal": Emphasis(1.6, 2.0, 6.0, 0.3, 3.0),
    "stretched": Emphasis(0.35, 1.0, 2.0, 0.15, 3.0),
    "pushed": Emphasis(0.3, 1.0, 1.0, 0.0, 3.0),
    "own": Emphasis(0.6, 1.5, 6.0, 0.1, 3.0),
    "defect": Emphasis(2.0, 1.0, 500.0, 0.1, 3.0),
    "arranged": Emphasis(2.0, 1.0, 5000.0, 0.1, 3.0),
    "layered": Emphasis(0.6, 30.0, 0.0, 0.0, 0.0),
    "slab": Emphasis(1.1, 1.4, 4.0, 0.2, 2.0),
    "strained slab": Emphasis(0.15, 0.2, 1.0, 0.05, 2.0),
    "perfect": Emphasis(0.0, 0.0, 3e4, 20.0, 0.0),
    "slipped": Emphasis(0.6, 2.0, 20.0, 0.1, 3.0),
    "resting": Emphasis(0.5, 0.0, 12.0, 1.0, 40.0),
    "elastic": Emphasis(0.5, 0.0, 100.0, 8.0, 0.0),
}
LEAST_WEIGHT = 0.01  # even where the model is not used, it should not be absurd
CLOSEST = 0.8  # of the shortest bond that the precise model allowed
OWN_ATOMS = 300  # of a user's frame, so many strange ones and so many others
OWN_FRAMES = 8  # more count no more, all together
CROWDED = 0.78  # nearest distances
SLIP = 40.0  # eV/Å of force error that all of the easiest slip's barrier is worth
STEEPEST = 1.875  # the slope of λ half way through a range of 1
STRESSED = 2.0  # on the emphasis of a worst case


class Fitted(NamedTuple):
    """A fast model beside the precise one, with any seam term that was fitted along."""

    engine: Engine
    seam: SeamFile | None

    @property
    def file(self) -> TripletsFile:
        assert isinstance(self.engine.fast, TripletsModel)
        return self.engine.fast.file


class Trainer:
    """The choice and the labelling of the frames that the fast model is fitted to."""

    def __init__(
        self, sources: list[Frames], precise: Model, probe: Probe, switching: Switching, team: Team
    ) -> None:
        self.sources, self._precise, self._probe = sources, precise, probe
        self._budget, self._elements = sources[0].budget, sources[0].cells.elements
        self._nearest = min(each.nearest for each in sources)
        self.switching, self._team = switching, team
        self.latest = Fitted(Engine(precise, precise, team), None)  # until there is a fast model
        self._hot = {f: f.heated(f.sites, hot_temperature(f.temperature), 3) for f in sources}
        self._relaxed: list[tuple[str, Structure]] = []  # each with its kind
        # By pair of elements. A solute's short bonds say nothing of those between its hosts.
        bonds = [np.outer(f.cells.is_present, f.cells.is_present) * f.nearest for f in sources]
        self._bonds = np.max(bonds, axis=0).clip(self._nearest)
        self._shortest = 0.8 * self._bonds

    def labelled(
        self, kind: str, frame: Structure, factor: float = 1.0, usable: Flags | None = None
    ) -> Labelled:
        """With `usable`, take some of those atoms only: the strangest that are not precise."""
        switch = switch_at(self.mixed(frame), frame.positions, frame.cell, everywhere=False)
        true = in_atom_order(switch.placed, switch.weights.fast)
        slopes = in_atom_order(switch.placed, switch.weights.slopes)
        paces = -slopes * (self.switching.d_hi - self.switching.d_lo) / STEEPEST
        least = np.full(len(true), LEAST_WEIGHT)
        if usable is None:  # so close, the precise model may have holes of its own
            bonds = find_bonds(frame, CROWDED * self._bonds.max())
            usual = self._bonds[frame.species[bonds.centres], frame.species[bonds.partners]]
            least[bonds.centres[bonds.lengths <= CROWDED * usual]] = 0.0
        weights = np.maximum(true, least)
        if usable is not None:
            d = in_atom_order(switch.placed, switch.aggregate.descriptor)
            ranked = np.flatnonzero(usable & (weights > LEAST_WEIGHT))
            ranked = ranked[np.argsort(-d[ranked], kind="stable")]
            taken = [*ranked[:OWN_ATOMS], *evenly(ranked, OWN_ATOMS)]
            if not self._budget.allows_scatter and len(ranked):
                taken = list(nearest_to(frame, ranked[0], ranked, OWN_ATOMS))
            weights = weights * np.isin(np.arange(len(d)), taken)
        emphasis = Emphasis(*(factor * np.array(EMPHASES[kind])))
        return Labelled(frame, weights, true, paces, self._probe(frame, weights), emphasis)

    def thermal_samples(self) -> list[list[Labelled]]:
        """Return those of each source."""
        return [[self.labelled(*each) for each in frames.warm()] for frames in self.sources]

    def other_samples(self) -> list[Labelled]:
        self._relaxed = []
        return [sample for frames in self.sources for sample in self._others_of(frames)]

    def _others_of(self, frames: Frames) -> list[Labelled]:
        found = [("pushed", frame) for frame in self._hot[frames]]
        found += [("perfect", frame) for frame in frames.perfect()]
        found += [("arranged", frame) for frame in frames.arrangements()]
        found += [("elastic", frame) for frame in frames.elastic()]
        for kind, make, count in self._makers([frames]):
            found += [(kind, make()) for _ in range(count)]
        defects, hops = frames.point_defects()
        found += [("defect", frame) for frame in defects]
        self._relaxed += [each for each in found if each[0] in ("arranged", "defect")]
        hops += frames.heated(hops[0], frames.temperature, 4) if hops else []
        found += [("pushed", frame) for frame in hops]
        found += [("layered", frame) for frame in frames.layered()]
        if self._precise.is_network:  # in one, atoms feel a surface from far away
            found += [("thermal", frames.slab()) for _ in range(3)]
        samples = [self.labelled(kind, frame) for kind, frame in found]
        for rank, path in enumerate(frames.easy_slips()):
            samples += self._along(path, SLIP / np.sqrt(1 + rank))
        return samples

    def _along(self, path: list[Structure], emphasis: float) -> list[Labelled]:
        """The energy on a path counts as a share of its barrier."""
        barrier = np.ptp([self._probe(frame).energies.sum() for frame in path]) + 0.01
        samples = [self.labelled("slipped", frame) for frame in path[1:]]
        totals = [emphasis / barrier * np.sqrt(max(each.weights.sum(), 1.0)) for each in samples]
        return [
            each._replace(emphasis=each.emphasis._replace(total=total))
            for each, total in zip(samples, totals, strict=True)
        ]

    def own_samples(self, frames: list[OwnFrame]) -> list[Labelled]:
        factor = min(1.0, (OWN_FRAMES / max(len(frames), 1)) ** 0.5)
        found = [self.labelled("own", frame, factor, usable) for frame, usable in frames]
        return [sample for sample in found if sample.weights.any()]

    def worst_samples(self) -> list[Labelled]:
        """Draw fresh frames, and keep those on which the mixed potential errs most."""
        if not self._budget.allows_dynamics:
            return self._worst_of_labelled()
        found = []
        for kind, make, count in self._makers(self.sources):
            drawn = sorted((make() for _ in range(count)), key=partial(self._error, kind))
            found += [self.labelled(kind, f, STRESSED) for f in drawn[count - count // 6 :]]
        found += [self.relaxed_sample(kind, frame) for kind, frame in self._relaxed]
        for frames, sign in product(self.sources, (1, -1)):
            found.append(self.labelled("pushed", self._climb(frames.pushed(), sign)))
        return found

    def relaxed_sample(self, kind: str, frame: Structure) -> Labelled:
        """A relaxation with the mixed potential finds whatever lowers the energy falsely."""
        resting = relaxed(frame, partial(answer_of, self.mixed(frame)), self._nearest)
        return self.labelled(kind, resting, 0.5**0.5)

    def _worst_of_labelled(self) -> list[Labelled]:
        """Each label is paid for, so judge a frame by its label and keep them all."""
        fast, found = self.fast_probe(), []

        def error(sample: Labelled) -> float:
            ours, right = fast(sample.structure, sample.weights), sample.precise
            of_virial = np.abs(ours.virial - right.virial).max() / len(sample.weights)
            return float(np.abs(ours.forces - right.forces).max() + of_virial / self._nearest)

        for kind, make, count in self._makers(self.sources):
            drawn = sorted((self.labelled(kind, make()) for _ in range(count // 2)), key=error)
            for rank, sample in enumerate(drawn):
                factor = STRESSED if 3 * rank >= 2 * len(drawn) else 1.0
                found.append(
                    sample._replace(emphasis=Emphasis(*(factor * np.array(sample.emphasis))))
                )
        return found

    def jump_samples(self, jump: Jump) -> list[Labelled]:
        self._relaxed.append(("defect", jump.frames[1]))
        return [self.labelled("defect", frame) for frame in jump.frames[1:]]

    def add(self, problem: LeastSquares, samples: list[Labelled]) -> Floats:
        """As `LeastSquares.add`, and note their shortest bonds."""
        for sample in samples:
            around, species = (
                Surroundings(sample.structure, self._shortest.max()),
                sample.structure.species,
            )
            bonds = around.bonds(np.flatnonzero(sample.weights))
            np.minimum.at(
                self._shortest, (species[bonds.centres], species[bonds.partners]), bonds.lengths
            )
        return problem.add(samples)

    def fit(self, problem: LeastSquares) -> None:
        """Solve it, and look for worst cases with that model from now on."""
        self.latest = self.fitted(problem)

    def fitted(self, problem: LeastSquares) -> Fitted:
        solution = problem.solve(self._shortest)
        fast = TripletsModel(
            [Path("the fast model")], [triplets_text(problem.form.model(solution))]
        )
        return Fitted(Engine(fast, self._precise, self._team), problem.form.seam_of(solution))

    def fast_probe(self) -> Probe:
        return Probe(self.latest.engine.fast, self._elements, self._team)

    def is_stable_alone(self) -> bool:
        """Say if the fast model, by itself, keeps hot atoms apart as the precise one does."""
        return all(map(self._holds, self.sources))

    def _holds(self, frames: Frames) -> bool:
        fast = self.fast_probe()
        hot = hot_temperature(frames.temperature)
        try:
            run = list(islice(frames.dynamics(lambda f: fast(f).forces, frames.sites, hot), 25))
        except UnstableError:
            return False
        shortest, allowed = (
            min(find_bonds(f, frames.nearest).lengths.min(initial=frames.nearest) for f in own)
            for own in (run[::6], self._hot[frames] or frames.thermal)
        )
        return bool(shortest > CLOSEST * allowed)

    def _makers(self, sources: list[Frames]) -> list[tuple[str, Callable[[], Structure], int]]:
        """Return the kinds of random frame, each with how many to draw. Phases share the work."""
        return [
            (kind, make, round(count / len(self.sources) ** 0.5))
            for frames in sources
            for kind, make, count in frames.makers()
        ]

    def mixed(self, frame: Structure, fitted: Fitted | None = None, **keys: float) -> Mixture:
        """`keys` replace those of [switching]."""
        engine, seam = fitted or self.latest
        return Mixture.free(engine, frame, replace_keys(self.switching, **keys), seam)

    def _error(self, kind: str, frame: Structure) -> float:
        mixed, precise = step_at(self.mixed(frame), frame).result, self._probe(frame)
        if kind == "resting":
            return float(np.abs(mixed.virial - precise.virial).max()) / len(frame.species)
        if kind == "slipped":
            return float(
                abs(mixed.energy - precise.energies.sum())
                / np.linalg.norm(np.cross(*frame.cell[:2]))
            )
        return float(np.linalg.norm(mixed.forces - precise.forces, axis=1).max())

    def _climb(self, frame: Structure, sign: int) -> Structure:
        """Follow the error of the energy down, towards a hole, or up, towards a false barrier."""
        mixed = self.mixed(frame)
        for _ in range(8):
            errors = answer_of(mixed, frame).forces - self._probe(frame).forces
            step = sign * 0.015 * self._nearest / max(np.abs(errors).max(), 1e-9)
            frame = replace(frame, positions=frame.positions + step * errors)
        return frame
