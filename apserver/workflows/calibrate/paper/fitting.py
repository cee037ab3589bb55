"""Sample the bulk with the precise model, then fit the fast model and the seam term to it."""

from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.geometry.crystals import Cubic, find_bulk
from apserver.geometry.deformations import repeated, strained
from apserver.method.seam.file import seam_text
from apserver.models.contract import Model
from apserver.models.registry import read_model
from apserver.parallel.probe import Probe
from apserver.workflows.bulk.dynamics import UnstableError, thermal_frames
from apserver.workflows.bulk.elasticity import FARTHEST, relaxed_scale
from apserver.workflows.calibrate.crystal import CubicCrystal
from apserver.workflows.calibrate.job import CalibrationJob, hot_temperature
from apserver.workflows.calibrate.output import EAM, SEAM
from apserver.workflows.calibrate.paper.eam_file import eam_text
from apserver.workflows.calibrate.paper.eam_fit import fit_eam
from apserver.workflows.calibrate.paper.sampling import (
    Sample,
    Samples,
    sample_bulk,
    thermal_constant,
)
from apserver.workflows.calibrate.paper.seam_fit import fit_seam

# In lattice constants, each midway between two shells. If the first EAM is not stable, the next
# has a shorter cutoff and gives the hot frames more weight.
EAM_CUTOFFS = {"fcc": (1.66, 1.5, 1.32), "bcc": (1.87, 1.55, 1.55)}
HOT_WEIGHTS = 1.0, 4.0, 12.0
SEAM_CUTOFFS = {"fcc": 1.5, "bcc": 1.55}
NEAREST_CUTOFF = {"fcc": 0.9, "bcc": 1.2}
STRIDE, FRAMES = 200, 3  # some 3 ps for copper
CLOSEST = 0.8  # of the shortest bond that the precise model allowed
KEPT = 0.5  # of the precise model's share of atoms in perfect crystal


class Fit(NamedTuple):
    """A fast model and its seam term, with the frames that they were fitted to."""

    crystal: CubicCrystal
    sites: Structure  # a cell at the lattice constant of the run
    samples: Samples
    model: Model  # the fast one
    fast: Probe
    offsets: dict[str, float]
    is_stable: bool
    warnings: list[str]


class Fitter:
    """The fits of the paper's calibration, for one crystal."""

    def __init__(
        self, job: CalibrationJob, crystal: CubicCrystal, guide: Probe | None = None
    ) -> None:
        """With a `guide`, which is a good fast model, the fit is a cheaper and rougher one."""
        self._job, self._crystal, self._guide = job, crystal, guide
        self._request, self._team, self._say = job.request, job.team, job.say
        self._random = np.random.default_rng(job.request.seed)
        self._precise = Probe(job.precise, crystal.elements, job.team)
        self._hot = hot_temperature(job.request.temperature)

    def fit(self) -> Fit:
        """Write the seam file, and an EAM unless the user has a fast model."""
        own, draft = self._job.own, self._job.draft
        crystal, temperature, warnings = self._crystal, self._request.temperature, []
        relaxed = self._relaxed()
        resting = crystal.constant_of(relaxed)
        # A structure under load says nothing of the bulk that is to be fast.
        running = np.clip(
            crystal.constant, 0.99 * resting, 1.01 * thermal_constant(resting, temperature)
        )
        sites = crystal.cells.cubes(float(running), self._random)
        samples = self._sample(relaxed)
        file, stable = (
            (own, self._is_stable(own, sites, samples))
            if own
            else self._fit_eam(sites, samples, resting, draft)
        )
        if not stable:
            warnings.append(
                f"{file.path.name} does not hold the crystal at {self._hot:g} K, as the ACE does. "
                "Leave out --fast to fit an EAM."
            )
        self._say("fitting the seam term and the energy offset", 0.7)
        fast = Probe(file, crystal.elements, self._team)
        sources = {"fast": file.digest, "precise": self._job.precise.digest}
        cutoff = round(SEAM_CUTOFFS[crystal.lattice.name] * resting, 2)
        thermal, hot = ([s.structure for s in own[::2]] for own in (samples.thermal, samples.hot))
        seam = fit_seam(
            thermal, [*hot, samples.relaxed], fast, self._precise, cutoff, sources, self._random
        )
        (draft / SEAM).write_text(seam_text(seam.file), encoding="utf-8")
        offsets = dict(zip(crystal.elements, np.round(seam.offsets, 6).tolist(), strict=True))
        return Fit(crystal, sites, samples, file, fast, offsets, stable, warnings)

    def _relaxed(self) -> Structure:
        crystal = self._crystal
        cell = crystal.cells.cubes(crystal.constant, self._random)
        if (scale := relaxed_scale(self._precise, cell)) is None:
            raise self._no_crystal(
                f"it has no lattice constant within {FARTHEST:.0%} of {crystal.constant:.3f} Å"
            )
        return strained(cell, (scale - 1) * np.eye(3))

    def _sample(self, relaxed: Structure) -> Samples:
        temperature = self._request.temperature
        self._say(f"sampling the bulk with ACE at {temperature:g} K")

        def on_run(done: int, runs: int) -> None:
            if done % 4 == 0 and done < runs:
                self._say(f"  {done} of {runs} runs", 0.5 * done / runs)

        try:
            samples = sample_bulk(
                self._precise,
                self._crystal,
                relaxed,
                temperature,
                self._random,
                on_run,
                self._guide,
            )
        except UnstableError as error:
            raise self._no_crystal(str(error)) from None
        if crystalline_share(samples.unseen[-1].structure, self._crystal.lattice) < 0.2:
            raise self._no_crystal(f"the crystal melts or transforms at {temperature:g} K")
        return samples

    def _fit_eam(
        self, sites: Structure, samples: Samples, resting: float, draft: Path
    ) -> tuple[Model, bool]:
        request, name = self._request, self._crystal.lattice.name
        if request.cutoff and request.cutoff < (least := NEAREST_CUTOFF[name] * resting):
            raise InputError(
                f"--cutoff is {request.cutoff:g}, within the nearest shell. Give {least:.1f} Å or "
                "more."
            )
        for share, hot_weight in zip(EAM_CUTOFFS[name], HOT_WEIGHTS, strict=True):
            cutoff = request.cutoff or round(share * resting, 2)
            self._say(f"fitting an EAM with a cutoff of {cutoff:g} Å")
            text = eam_text(
                fit_eam(samples, cutoff, hot_weight, bool(self._guide)),
                self._crystal,
                resting,
                self._job.source,
            )
            (draft / EAM).write_text(text, encoding="utf-8")
            if self._is_stable(file := read_model([draft / EAM], "fast"), sites, samples):
                return file, True
        raise InputError(
            f"no EAM that was fitted to {self._job.precise.path} holds the crystal at "
            f"{self._hot:g} K. Try another --cutoff or a lower --temperature, or give your own "
            "EAM with --fast."
        )

    def _is_stable(self, file: Model, sites: Structure, samples: Samples) -> bool:
        self._say(f"testing the fast model in dynamics at {self._hot:g} K", 0.6)
        probe, lattice = Probe(file, self._crystal.elements, self._team), self._crystal.lattice
        return is_stable(
            probe, repeated(sites, (2, 2, 1)), lattice, samples.hot, self._hot, self._random
        )

    def _no_crystal(self, reason: str) -> InputError:
        return self._job.no_crystal(self._crystal.lattice.name, self._crystal.elements, reason)


def crystalline_share(frame: Structure, lattice: Cubic) -> float:
    bulk = find_bulk(frame, lattice)
    return 0.0 if bulk is None else len(bulk.atoms) / len(frame.species)


def is_stable(
    fast: Probe,
    sites: Structure,
    lattice: Cubic,
    precise: list[Sample],
    temperature: float,
    random: np.random.Generator,
) -> bool:
    """It may lose the crystal only where `precise`, at the same temperature, has lost it too."""
    run = thermal_frames(lambda frame: fast(frame).forces, sites, temperature, random, STRIDE)
    try:
        frames = list(islice(run, FRAMES + 1))
    except UnstableError:
        return False
    reach, known = (
        2 * np.cbrt(np.linalg.det(sites.cell) / len(sites.species)),
        [s.structure for s in precise],
    )
    shortest, allowed = (
        min(find_bonds(f, reach).lengths.min() for f in own) for own in (frames, known)
    )
    kept = min(crystalline_share(frame, lattice) for frame in known)
    return bool(
        shortest > CLOSEST * allowed
        and (kept < 0.8 or crystalline_share(frames[-1], lattice) >= KEPT * kept)
    )
