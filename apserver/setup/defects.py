"""Find the atoms at defects, and say when λ does not suit them or the bulk."""

from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.crystals import deep_in_crystal
from apserver.geometry.placement import Placement
from apserver.method.adaptive import AdaptivePotential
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


class Census(NamedTuple):
    """The arrays are by slot."""

    frame: Structure
    placed: Placement
    defects: Flags
    switch: Floats  # λ
    descriptor: Floats  # d, or empty


def are_defects(placed: Placement, csp: Floats) -> Flags:
    own = csp[placed.atoms >= 0]
    tail = (np.quantile(own, list(TAIL)) * list(TAIL.values())).min()
    return np.asarray((csp > max(LEAST_CSP, tail)) & (placed.atoms >= 0))


def find_defects(
    adaptive: AdaptivePotential, placed: Placement, moved: Structure, neighbours: int
) -> Flags:
    """Choose the pairs afresh, so that crystal that has slipped is crystal again."""
    csp = Csp(placed, moved.positions, neighbours, adaptive.periodicity, adaptive.team)
    return are_defects(placed, csp.at(moved.positions, moved.cell, placed).values[0])


def missed_defects(adaptive: AdaptivePotential, census: Census, advice: Advice) -> str | None:
    placed, settings = census.placed, adaptive.settings
    defects = census.defects & (adaptive.fixed[placed.atoms] < 0)
    if not (missed := defects & (census.switch > FAST)).any():
        return None
    atoms = np.sort(placed.atoms[missed])
    reason = ""
    if all(part.name == "species" for part in settings.parts):
        reason = 'The descriptor "species" sees only elements. '
    elif settings.aggregate == "mean":
        reason = (
            f'A mean over {settings.r_hi:g} Å dilutes a small defect, unlike a "halo" or a "peak". '
        )
    return (
        f"{len(atoms)} of {np.count_nonzero(defects)} defect atoms stay fast (λ up to "
        f"{census.switch[missed].max():.2f}), such as atom {', '.join(map(str, atoms[:3]))}. "
        f"{reason}{advice.refit()}"
    )


def slow_bulk(adaptive: AdaptivePotential, census: Census, advice: Advice) -> str | None:
    """Bulk is crystal that no defect, and no chosen element, is within `r_hi` of."""
    placed, settings = census.placed, adaptive.settings
    chosen = [symbol for part in settings.parts for symbol in part.symbols]
    special = census.defects | np.isin(adaptive.structure.elements, chosen)[placed.species]
    free = (placed.atoms >= 0) & (adaptive.fixed[placed.atoms] < 0)
    if not (free & (census.switch < 1)).any():
        return None
    bulk = free & ~within(placed, special & (placed.atoms >= 0), settings.r_hi + 3, adaptive.team)
    if not bulk.any() or np.mean(census.switch[bulk] < 1) <= SLOW_BULK:
        return None
    # A melt has no defects to find, but must not be taken for bulk and made fast.
    bulk &= np.isin(placed.atoms, deep_in_crystal(census.frame, settings.r_hi + 3))
    if not bulk.any() or (share := np.mean(census.switch[bulk] < 1)) <= SLOW_BULK:
        return None
    remedy = advice.refit()
    if settings.aggregate == "mean" and len(census.descriptor):
        d_lo = MARGIN * np.quantile(census.descriptor[bulk], 0.999)
        d_hi = d_lo + settings.d_hi - settings.d_lo
        remedy = f"Under [switching], set d_lo = {d_lo:.3g} and d_hi = {d_hi:.3g}."
    elif advice.is_fresh:
        remedy = "If the run stays so far from a resting crystal, --only precise is as fast."
    problem = f"{share:.0%} of the bulk is not fast, which costs time and puts a seam through it."
    return f"{problem} {remedy}"
