"""Find the atoms at defects, and say when λ does not suit them or the bulk."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.border import ALONE, Border
from apserver.geometry.crystals import deep_in_crystal
from apserver.geometry.placement import Placement
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.runtime.arrays import Flags, Floats
from apserver.setup.advice import Advice
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.descriptors.csp import Csp

# An atom is at a defect if its centrosymmetry is above the paper's 1.5 Å², and above the tail of
# the thermal bulk's. The low quantile serves where most atoms are at surfaces.
LEAST_CSP = 1.5
TAIL = {0.5: 10.0, 0.1: 25.0}  # times each quantile
FAST = 0.5  # λ above which a defect counts as missed
SLOW_BULK = 0.2  # share
MARGIN = 1.1  # of the d_lo that is advised, over the bulk's d
MOMENTS_OF_DEFECT = 1.2  # a vacancy's neighbours have 1.5
SAMPLE = 20_000  # atoms that give a quantile
KINDS = {"defects", "bulk"}


class Census(NamedTuple):
    """The arrays are by slot."""

    frame: Structure
    placed: Placement
    defects: Flags
    switch: Floats  # λ
    descriptor: Floats  # d, or empty


def census_warnings(
    adaptive: Mixture, positions: Floats, cell: Floats, result: Result, kinds: set[str]
) -> dict[str, str]:
    """The potential's own g finds the defects, since fresh pairs would cost several steps."""
    names, border = [part.name for part in adaptive.descriptors.parts], adaptive.border
    if not (name := next((name for name in ("moments", "csp") if name in names), None)):
        return {}
    placed = adaptive.place(positions, cell)
    g = adaptive.descriptors.members[names.index(name)].at(positions, cell, placed).values[0]
    placed = border.own(placed)
    if name == "csp":
        defects = are_defects(placed, g, border)
    else:
        defects = g > max(MOMENTS_OF_DEFECT, 25 * _quantile(g, placed.atoms >= 0, 0.25, border))
    d = result.descriptor[placed.atoms] if len(result.descriptor) else np.empty(0)
    frame = replace(adaptive.structure, positions=positions, cell=cell)
    census = Census(frame, placed, defects & (placed.atoms >= 0), result.switching[placed.atoms], d)
    found = {
        kind: judge(adaptive, census, Advice.on(adaptive))
        for kind, judge in (("defects", missed_defects), ("bulk", slow_bulk))
        if kind in kinds
    }
    return {kind: warning for kind, warning in found.items() if warning}


def are_defects(placed: Placement, csp: Floats, border: Border = ALONE) -> Flags:
    is_atom = placed.atoms >= 0
    tail = min(factor * _quantile(csp, is_atom, share, border) for share, factor in TAIL.items())
    return np.asarray((csp > max(LEAST_CSP, tail)) & is_atom)


def find_defects(adaptive: Mixture, placed: Placement, moved: Structure, neighbours: int) -> Flags:
    """Choose the pairs afresh, so that crystal that has slipped is crystal again."""
    csp = Csp(placed, moved.positions, neighbours, adaptive.periodicity, adaptive.team)
    return are_defects(placed, csp.at(moved.positions, moved.cell, placed).values[0])


def missed_defects(adaptive: Mixture, census: Census, advice: Advice) -> str | None:
    placed, settings, border = census.placed, adaptive.settings, adaptive.border
    defects = census.defects & (adaptive.fixed[placed.atoms] < 0)
    missed = defects & (census.switch > FAST)
    if not (count := _count(missed, border)):
        return None
    atoms = np.sort(border.joined(np.sort(border.named(placed).atoms[missed])[:3]))
    (highest,) = border.greatest(census.switch[missed].max(initial=0.0, keepdims=True))
    reason = ""
    if all(part.name == "species" for part in settings.parts):
        reason = 'The descriptor "species" sees only elements. '
    elif settings.aggregate == "mean":
        reason = (
            f'A mean over {settings.r_hi:g} Å dilutes a small defect, unlike a "halo" or a "peak". '
        )
    return (
        f"{count} of {_count(defects, border)} defect atoms stay fast (λ up to "
        f"{highest:.2f}), such as atom {', '.join(map(str, atoms[:3]))}. "
        f"{reason}{advice.refit()}"
    )


def slow_bulk(adaptive: Mixture, census: Census, advice: Advice) -> str | None:
    """Bulk is crystal that no defect, and no chosen element, is within `r_hi` of."""
    placed, settings, border = census.placed, adaptive.settings, adaptive.border
    chosen = [symbol for part in settings.parts for symbol in part.symbols]
    special = census.defects | np.isin(adaptive.structure.elements, chosen)[placed.species]
    free = (placed.atoms >= 0) & (adaptive.fixed[placed.atoms] < 0)
    is_slow, radius = census.switch < 1, settings.r_hi + 3
    if not border.any((free & is_slow).any()):
        return None
    bulk = free & ~within(placed, special & (placed.atoms >= 0), radius, adaptive.team, border)
    if _count(bulk & is_slow, border) <= SLOW_BULK * _count(bulk, border):
        return None
    # A melt has no defects to find, but must not be taken for bulk and made fast.
    if bulk.any():
        bulk &= np.isin(placed.atoms, deep_in_crystal(census.frame, radius))
    if (share := _count(bulk & is_slow, border) / max(_count(bulk, border), 1)) <= SLOW_BULK:
        return None
    remedy = advice.refit()
    if settings.aggregate == "mean" and border.any(len(census.descriptor)):
        d_lo = MARGIN * _quantile(census.descriptor, bulk, 0.999, border)
        d_hi = d_lo + settings.d_hi - settings.d_lo
        remedy = f"Under [switching], set d_lo = {d_lo:.3g} and d_hi = {d_hi:.3g}."
    elif advice.is_fresh:
        remedy = "If the run stays so far from a resting crystal, --only precise is as fast."
    problem = f"{share:.0%} of the bulk is not fast, which costs time and puts a seam through it."
    return f"{problem} {remedy}"


def _count(marked: Flags, border: Border) -> int:
    return int(border.total(np.array([float(np.count_nonzero(marked))]))[0])


def _quantile(values: Floats, marked: Flags, share: float, border: Border) -> float:
    sample = border.evenly(np.flatnonzero(marked), SAMPLE)
    return float(np.quantile(border.joined(values[sample]), share))
