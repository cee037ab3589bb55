"""Read a configuration and every file that it names."""

import logging
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.accuracy.remedies import Advice
from apserver.accuracy.tolerances import Calibration, Tolerances, read_calibration, tolerances_of
from apserver.errors import InputError
from apserver.formats.structure import Structure, read_structure
from apserver.formats.text import find_potential
from apserver.method.seam.file import SeamFile, read_seam
from apserver.models.contract import Model
from apserver.models.registry import check_roles, find_model, read_model
from apserver.runtime.arrays import Floats
from apserver.setup.config import Config, read_config
from apserver.setup.mismatches import file_warnings, threshold_warnings
from apserver.setup.parts import HELD_AT, check_part
from apserver.switching.descriptors.custom import with_source
from apserver.switching.settings import Part, PartWithSource

log = logging.getLogger(__name__)

NO_STRUCTURE = Structure.of(
    np.empty(0, np.int32), np.empty((0, 3)), np.eye(3), np.zeros(3, np.bool_)
)


class Inputs(NamedTuple):
    """All that defines the energy. A copy is made from these, as the files may have changed."""

    path: Path
    config: Config
    structure_path: Path
    structure: Structure
    fast: Model
    precise: Model
    seam: SeamFile | None
    only: str | None
    warnings: tuple[str, ...]  # about the files
    calibration: Calibration | None
    audit_frames: Path | None

    @property
    def held_at(self) -> float | None:
        """The λ of every atom, if only one model is used."""
        return HELD_AT.get(self.only or "")

    @property
    def is_audited(self) -> bool:
        """One model by itself is a reference, and is not."""
        return self.held_at is None and self.config.audit.mode != "off"

    @property
    def advice(self) -> Advice:
        is_default = self.fast.kind == "triplets" and self.config.switching.novelty is not None
        return Advice(is_default, self.calibration)

    @property
    def tolerances(self) -> Tolerances:
        return tolerances_of(self.config.audit, self.calibration)

    @property
    def has_auto_offset(self) -> bool:
        return self.config.fast.energy_offset == "auto"

    def offsets_of(self, elements: tuple[str, ...]) -> Floats | None:
        """Return the offset of each species, or None if they are to be measured."""
        if isinstance(given := self.config.fast.energy_offset, str):
            return None
        if not isinstance(given, dict):
            return np.full(len(elements), given)
        covered = [element for element in elements if element in self.fast.elements]
        if missing := [element for element in covered if element not in given]:
            raise InputError(
                f"{self.path}: fast.energy_offset is {given}, with no value for "
                f"{', '.join(missing)}. Give one for each element of the structure, 0.0 if none."
            )
        return np.array([given.get(element, 0.0) for element in elements])


def read_inputs(
    path: Path, only: str | None = None, config: Config | None = None, reads_structure: bool = True
) -> Inputs:
    """The caller may have the `config`. Without `reads_structure`, the structure has no atoms."""
    check_part(only)
    config = config or read_config(path)
    fast_paths = [find_potential(name, path, "fast.file") for name in config.fast.files]
    fast = read_model(fast_paths, "fast")
    precise = find_model(config.precise.file, path, "precise.file", "precise", config.precise)
    return inputs_with(path, config, fast, precise, only, reads_structure)


def structure_path_of(path: Path, config: Config) -> Path:
    return (path.parent / os.path.expanduser(config.structure)).resolve()


def inputs_with(
    path: Path,
    config: Config,
    fast: Model,
    precise: Model,
    only: str | None = None,
    reads_structure: bool = True,
) -> Inputs:
    """Read the rest, for a caller that holds the configuration's models."""
    check_roles(fast, precise)
    if config.precision == "mixed":
        fast, precise = fast.in_mixed_precision(), precise.in_mixed_precision()
        log.info("mixed precision: bonds are in float32, except in a structure at rest")
    structure_path, structure = structure_path_of(path, config), NO_STRUCTURE
    if reads_structure:
        structure = read_structure(structure_path, config.types)
        log.info("structure: %s (%s)", structure_path, _describe(structure))
    log.info("fast model: %s", ", ".join(map(str, fast.paths)))
    log.info("precise model: %s (%s backend)", precise.path, precise.backend)
    if is_one := only in HELD_AT:
        log.info("only the %s model is used, for every atom", only)
    elif only:
        log.info("only the correction is given: the mixed potential less the fast model alone")
    config.switching.descriptor = [
        _with_file(part, config, path) for part in config.switching.parts
    ]
    seam, calibration = None, read_calibration(path.parent, fast.kind)
    if config.fast.seam is not None:
        seam_path = find_potential(config.fast.seam, path, "fast.seam")
        seam = seam_path, read_seam(seam_path)
        log.info("seam term: %s", seam_path)
    warnings = (
        [] if is_one else list(file_warnings(config.switching, fast, precise, seam, calibration))
    )
    warnings += [] if is_one else threshold_warnings(config.switching, fast, calibration)
    for warning in warnings:
        log.warning("%s", warning)
    name = os.path.expanduser(config.audit.frames)
    frames = path.parent.absolute() / name if name else None
    return Inputs(
        path,
        config,
        structure_path,
        structure,
        fast,
        precise,
        seam and seam[1],
        only,
        tuple(warnings),
        calibration,
        frames,
    )


def _with_file(part: Part, config: Config, path: Path) -> Part:
    if part.name == "novelty" and config.switching.novelty is not None:
        file = find_potential(config.switching.novelty, path, "switching.novelty")
        return PartWithSource.of(part, file)
    return with_source(part) if part.is_custom else part


def _describe(structure: Structure) -> str:
    counts = zip(np.bincount(structure.species), structure.elements, strict=True)
    periodic = " ".join("T" if flag else "F" for flag in structure.periodic)
    return f"{', '.join(f'{count} {element}' for count, element in counts)}; pbc {periodic}"
