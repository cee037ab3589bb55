"""From a configuration file to simulations that are ready for their first request."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from apserver.errors import InputError
from apserver.formats.structure import Structure, read_structure
from apserver.formats.text import find_potential
from apserver.ipi.extra import ExtraForce
from apserver.method.adaptive import AdaptivePotential
from apserver.method.comparison import COMPARISONS
from apserver.method.gap import measure_gaps
from apserver.method.result import Result
from apserver.method.seam.file import SeamFile, digest, read_seam
from apserver.models.interface import indices_in_file
from apserver.parallel.engine import Engine, MakePool
from apserver.runtime.arrays import Floats
from apserver.runtime.cores import checked_cores
from apserver.setup.config import Fixed, read_config
from apserver.setup.lookout import Lookout
from apserver.setup.startup import log_start
from apserver.switching.fixed import fixed_values
from apserver.switching.settings import Part

log = logging.getLogger(__name__)


class Setup:
    """A loaded configuration: its engine, and the simulation of its own structure."""

    def __init__(self, path: Path, cores: int | None, make_pool: MakePool | None = None) -> None:
        self.path = path
        self.config = config = read_config(path)
        fast = [find_potential(name, path, "fast.file") for name in config.fast.files]
        precise = find_potential(config.precise.file, path, "precise.file")
        self._extras: list[ExtraForce] = []
        self._lookouts: WeakKeyDictionary[AdaptivePotential, Lookout] = WeakKeyDictionary()
        self.warnings: list[str] = []  # about the files
        self.engine = Engine(fast, precise, config.precise.backend, checked_cores(cores), make_pool)
        try:
            for number, extra in enumerate(config.extra):
                self._extras.append(ExtraForce(extra, f"{path}: extra[{number}]"))
            self.structure_path = (path.parent / os.path.expanduser(config.structure)).resolve()
            structure = read_structure(self.structure_path, config.types)
            log.info("structure: %s (%s)", self.structure_path, _describe(structure))
            log.info("fast model: %s", ", ".join(map(str, fast)))
            log.info("precise model: %s (%s backend)", precise, config.precise.backend)
            self.seam = self._read_seam()
            names = str(self.structure_path), f"{path}: switching.fixed"
            self.adaptive = self.prepare(structure, config.switching.fixed, *names)
        except BaseException:
            self.close()
            raise

    def prepare(
        self, structure: Structure, fixed: list[Fixed], name: str, fixed_name: str
    ) -> AdaptivePotential:
        """Set up a simulation and evaluate it once, which also loads every kernel."""
        held = fixed_values(fixed, structure, fixed_name)
        fast_file, settings = self.engine.fast_file, self.config.switching
        if not fixed and settings.parts == [Part("csp")]:  # nothing could make up for an element
            indices_in_file(structure.elements, fast_file.elements, fast_file.path)
        self.engine.models_for(structure.elements)  # its errors name the potential instead
        offsets = self._given_offsets(structure)
        kind = COMPARISONS.get(settings.nonconservative, AdaptivePotential)
        try:
            adaptive = kind(self.engine, structure, settings, held, self.seam)
            gaps = measure_gaps(adaptive)
            adaptive.offsets = -gaps if offsets is None else offsets
            result = adaptive.compute(structure.positions, structure.cell)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        adaptive.clock.seconds.clear()
        log_start(adaptive, gaps, self.path)
        self._lookouts[adaptive] = Lookout(adaptive, result)
        return adaptive

    def compute(
        self, adaptive: AdaptivePotential, positions: Floats, cell: Floats, descriptor: bool = False
    ) -> Result:
        """Evaluate one of this set-up's simulations, and add the [[extra]] forces."""
        result = adaptive.compute(positions, cell, descriptor)
        self._lookouts[adaptive].see(adaptive, positions, cell, result)
        for extra in self._extras:
            energy, forces, virial = extra.compute(positions, cell, adaptive.structure.periodic)
            result = replace(
                result,
                energy=result.energy + energy,
                forces=result.forces + forces,
                virial=result.virial + virial,
            )
            adaptive.clock.lap("extra")
        return result

    def close(self) -> None:
        for extra in self._extras:
            extra.close()
        self.engine.close()

    def _given_offsets(self, structure: Structure) -> Floats | None:
        """Return the offset of each species, or None for "auto"."""
        given = self.config.fast.energy_offset
        if isinstance(given, str):
            return None
        if not isinstance(given, dict):
            return np.full(len(structure.elements), given)
        covered = [each for each in structure.elements if each in self.engine.fast_file.elements]
        if missing := [element for element in covered if element not in given]:
            raise InputError(
                f"{self.path}: fast.energy_offset is {given}, with no value for "
                f"{', '.join(missing)}. Give one for each element of the structure, 0.0 if none."
            )
        return np.array([given.get(element, 0.0) for element in structure.elements])

    def _read_seam(self) -> SeamFile | None:
        if self.config.fast.seam is None:
            return None
        path = find_potential(self.config.fast.seam, self.path, "fast.seam")
        seam, fast, precise = read_seam(path), self.engine.fast_file, self.engine.precise_file
        log.info("seam term: %s", path)
        for kind, file, text in (
            ("fast", fast.path, fast.text),
            ("precise", precise.path, precise.text),
        ):
            if seam.fitted_to.get(kind) != digest(text):
                self.warnings.append(
                    f"{path} was fitted to another {kind} model than {file}, so it may make "
                    "the seam worse. Run apserver calibrate with these potentials."
                )
                log.warning("%s", self.warnings[-1])
        return seam


def _describe(structure: Structure) -> str:
    counts = zip(np.bincount(structure.species), structure.elements, strict=True)
    periodic = " ".join("T" if flag else "F" for flag in structure.periodic)
    return f"{', '.join(f'{count} {element}' for count, element in counts)}; pbc {periodic}"
