"""What the log says of a new simulation."""

import logging
from pathlib import Path

import numpy as np

from apserver.adaptive import Simulation
from apserver.arrays import Floats
from apserver.switching.csp import UNPAIRED
from apserver.switching.pairs import SEARCH_RADII

log = logging.getLogger(__name__)

LARGE_GAP = 0.03  # eV


def log_start(simulation: Simulation, gaps: Floats, config: Path) -> None:
    settings, descriptors = simulation.settings, simulation.descriptors
    if settings.nonconservative:
        log.warning(
            'NON-CONSERVATIVE: switching.nonconservative = "%s" does not conserve energy. It is '
            "for comparisons only; remove it for a real run.",
            settings.nonconservative,
        )
    names = ", ".join(part.name for part in descriptors.parts)
    shell = f"; lattice constant {descriptors.lattice_constant:g} Å" if settings.needs_shell else ""
    log.info("descriptor: %s, as a %s over %g Å%s", names, settings.aggregate, settings.r_hi, shell)
    if descriptors.csp is not None:
        pairs, neighbours = descriptors.csp.pairs, settings.neighbours
        log.info("pairs: %d an atom, fingerprint %s", neighbours // 2, pairs.fingerprint())
        if unpaired := np.count_nonzero(pairs.unpaired):
            log.warning(
                "%d atoms have fewer than %d neighbours within %g Å; their g is a constant %g Å²",
                *(unpaired, neighbours, SEARCH_RADII[-1], UNPAIRED),
            )
    log.info("atoms: %d fast, %d mixed, %d precise", *simulation.counts)
    for species, element in enumerate(simulation.structure.elements):
        if not simulation.coverage.absent[species]:
            gap, offset = gaps[species], simulation.offsets[species]
            log.info(
                "energy gap (fast - precise) of %s: %+.4f eV, and %+.4f with energy_offset %+.6f",
                *(element, gap, gap + offset, offset),
            )
    for warning in gap_warnings(simulation, gaps, config):
        log.warning("%s", warning)


def gap_warnings(simulation: Simulation, gaps: Floats, config: Path) -> list[str]:
    """Elements that are meant to be precise are left out."""
    chosen = [symbol for part in simulation.settings.parts for symbol in part.symbols]
    rows = simulation.structure.elements, gaps, simulation.offsets, simulation.coverage.absent
    return [
        f"the energy gap of {gap + offset:+.3f} eV for {element} gives false forces on mixed "
        f'atoms. Under [fast] in {config}, set energy_offset = "auto", or {-gap:.4f} for this '
        "element."
        for element, gap, offset, is_absent in zip(*rows, strict=True)
        if abs(gap + offset) > LARGE_GAP
        and not (is_absent or element in chosen)
        and (simulation.fixed < 0).any()
    ]
