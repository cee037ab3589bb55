"""What the log says of a new simulation."""

import logging

from apserver.method.adaptive import AdaptivePotential
from apserver.runtime.arrays import Floats
from apserver.setup.inputs import Inputs
from apserver.switching.descriptors.csp import UNPAIRED
from apserver.switching.descriptors.pairs import SEARCH_RADII

log = logging.getLogger(__name__)

LARGE_GAP = 0.03  # eV


def log_start(adaptive: AdaptivePotential, gaps: Floats | None, inputs: Inputs) -> None:
    settings, descriptors = adaptive.settings, adaptive.descriptors
    if settings.nonconservative and not inputs.only:
        log.warning(
            'NON-CONSERVATIVE: switching.nonconservative = "%s" does not conserve energy. It is '
            "for comparisons only; remove it for a real run.",
            settings.nonconservative,
        )
    names = ", ".join(part.name for part in descriptors.parts)
    shell = f"; lattice constant {descriptors.lattice_constant:g} Å" if settings.needs_shell else ""
    log.info("descriptor: %s, as a %s over %g Å%s", names, settings.aggregate, settings.r_hi, shell)
    if descriptors.csp is not None:
        (fingerprint, unpaired), neighbours = descriptors.csp.summary(), settings.neighbours
        log.info("pairs: %d an atom, fingerprint %s", neighbours // 2, fingerprint)
        if unpaired:
            log.warning(
                "%d atoms have fewer than %d neighbours within %g Å; their g is a constant %g Å²",
                *(unpaired, neighbours, SEARCH_RADII[-1], UNPAIRED),
            )
    log.info("atoms: %d fast, %d mixed, %d precise", *adaptive.counts)
    if gaps is None:
        return
    for species, element in enumerate(adaptive.structure.elements):
        if not adaptive.coverage.absent[species]:
            gap, offset = gaps[species], adaptive.offsets[species]
            log.info(
                "energy gap (fast - precise) of %s: %+.4f eV, and %+.4f with energy_offset %+.6f",
                *(element, gap, gap + offset, offset),
            )
    for warning in gap_warnings(adaptive, gaps, inputs):
        log.warning("%s", warning)


def gap_warnings(adaptive: AdaptivePotential, gaps: Floats, inputs: Inputs) -> list[str]:
    """Elements that are meant to be precise are left out."""
    chosen = [symbol for part in adaptive.settings.parts for symbol in part.symbols]
    rows = adaptive.structure.elements, gaps, adaptive.offsets, adaptive.coverage.absent
    is_auto = inputs.config.fast.energy_offset == "auto"  # which goes by another structure, then
    choice = "" if is_auto else '"auto", or '
    return [
        f"the energy gap of {gap + offset:+.3f} eV for {element} gives false forces on mixed "
        f"atoms. Under [fast] in {inputs.path}, set energy_offset = {choice}{-gap:.4f} for this "
        "element."
        for element, gap, offset, is_absent in zip(*rows, strict=True)
        if abs(gap + offset) > LARGE_GAP
        and not (is_absent or element in chosen)
        and (adaptive.fixed < 0).any()
    ]
