"""Find the atoms at defects, and say when λ does not suit them or the bulk."""

from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import Placement
from apserver.method.adaptive import AdaptivePotential
from apserver.runtime.arrays import Flags, Floats
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.descriptors.csp import Csp

# An atom is at a defect if its centrosymmetry is above the paper's 1.5 Å², and above the tail of
# the thermal bulk's. The low quantile serves where most atoms are at surfaces.
LEAST_CSP = 1.5
TAIL = {0.5: 10.0, 0.1: 25.0}  # times each quantile
FAST = 0.5  # λ above which a defect counts as missed
SLOW_BULK = 0.2  # share


class Census(NamedTuple):
    """All by slot."""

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


def missed_defects(adaptive: AdaptivePotential, census: Census) -> str | None:
    placed, settings = census.placed, adaptive.settings
    defects = census.defects & (adaptive.fixed[placed.atoms] < 0)
    if not (missed := defects & (census.switch > FAST)).any():
        return None
    atoms = np.sort(placed.atoms[missed])
    remedy = "Lower g_hi or d_hi"
    if all(part.name == "species" for part in settings.parts):
        remedy = 'Add the descriptor "moments"'
    elif settings.aggregate == "mean":
        remedy = (
            f'A mean over {settings.r_hi:g} Å dilutes a small defect. Use aggregate = "halo", '
            "or lower r_hi or d_hi"
        )
    return (
        f"{len(atoms)} of {np.count_nonzero(defects)} defect atoms stay fast (λ up to "
        f"{census.switch[missed].max():.2f}), such as atom {', '.join(map(str, atoms[:3]))}. "
        f"{remedy}; apserver calibrate chooses them."
    )


def slow_bulk(adaptive: AdaptivePotential, census: Census) -> str | None:
    """Bulk is what no defect, and no chosen element, is within `r_hi` of."""
    placed, settings = census.placed, adaptive.settings
    chosen = [symbol for part in settings.parts for symbol in part.symbols]
    special = census.defects | np.isin(adaptive.structure.elements, chosen)[placed.species]
    free = (placed.atoms >= 0) & (adaptive.fixed[placed.atoms] < 0)
    if not (free & (census.switch < 1)).any():
        return None
    bulk = free & ~within(placed, special & (placed.atoms >= 0), settings.r_hi + 3, adaptive.team)
    if not bulk.any() or (share := np.mean(census.switch[bulk] < 1)) <= SLOW_BULK:
        return None
    remedy = "Raise g_lo and g_hi"
    if settings.aggregate == "mean":
        remedy = "Raise d_lo and d_hi"
        if len(census.descriptor):
            remedy += (
                f" above the bulk's d of up to {np.quantile(census.descriptor[bulk], 0.999):.3g}"
            )
    return (
        f"{share:.0%} of the bulk is not fast, which costs time and puts a seam through it. "
        f"{remedy}, or run apserver calibrate at this temperature."
    )
