"""Judge a look by the tolerances, and say what is wrong, where, and what mends it."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.method.mixture import Mixture
from apserver.setup.advice import Advice
from apserver.setup.audit.look import Bulk, Look, Spot
from apserver.setup.audit.ordinary import Stress
from apserver.setup.audit.settings import Tolerances

BULK, BLIND, SEAM, HELD = "bulk", "blind", "seam", "held"
SIGNIFICANT = 5.0  # times the noise
STRESS_SHARE, ENERGY_SHARE = 0.05, 0.05  # of the quantity itself
NEAR_SEAM = 2.0  # times the bulk's tolerance, where no atom is far from a seam
LOCAL = 3.0  # a few atoms' stress depends on how each model shares energy among them
SMALL_DEFECT = 0.3  # of the tolerance for energy: the least that is worth a word
AT_REST = 0.03  # eV/Å, rms
RELAXED = 0.3  # eV/Å; a defect with a larger force is on its way, and its energy of less use
LOADED = 0.015  # strain


class Excess(NamedTuple):
    ratio: float  # of the error to what is allowed
    cause: str
    atom: int
    what: str  # is off, and by how much


def excesses(look: Look, tolerances: Tolerances) -> list[Excess]:
    """Return every comparison, the worst first."""
    bulk = look.bulk
    cause = BULK if _cause(bulk) == BLIND else _cause(bulk)
    where, margin = (
        ("in ordinary crystal", 1) if bulk.least_switch == 1 else ("near the seam", NEAR_SEAM)
    )
    found = [
        Excess(
            bulk.error / (margin * tolerances.bulk_force),
            cause,
            bulk.atom,
            f"the forces {where} are off by {1e3 * bulk.error:.0f} meV/Å, "
            f"where they are {1e3 * bulk.force:.0f}",
        ),
        Excess(
            _stress_ratio(look.stress, tolerances.stress),
            cause,
            bulk.atom,
            f"the stress of the whole system is off by {_of(look.stress)}",
        ),
    ]
    is_bulk_off = max(each.ratio for each in found) > 1
    for spot in look.spots:
        own = (
            cause if is_bulk_off and _cause(spot) == BLIND and not spot.is_defect else _cause(spot)
        )
        found += [
            Excess(ratio, own, spot.atom, what) for ratio, what in _at(spot, look, tolerances)
        ]
    return sorted(found, reverse=True)


def _at(spot: Spot, look: Look, tolerances: Tolerances) -> Iterator[tuple[float, str]]:
    is_unseen = spot.is_defect and spot.least_switch == 1
    limit = tolerances.force
    if max(spot.force - spot.force_error, look.bulk.force) < AT_REST:
        limit = min(limit, tolerances.force_at_rest)
    elif is_unseen:
        limit = min(limit, tolerances.force_at_rest + SIGNIFICANT * look.bulk.error)
    yield spot.force_error / limit, f"a force is off by {spot.force_error:.2f} eV/Å"

    if is_unseen:
        limit = tolerances.energy + SIGNIFICANT * look.gap_scatter
        yield abs(spot.gap) / limit, f"the energy of an atom is off by {spot.gap:+.3f} eV"

    least = tolerances.energy * (SMALL_DEFECT if spot.is_contained else 1)
    limit = max(least, ENERGY_SHARE * abs(spot.energy))
    if spot.is_contained and spot.largest_force < RELAXED:
        limit = min(limit, tolerances.energy)
    yield (
        abs(spot.energy_error) / (limit + SIGNIFICANT * spot.energy_noise),
        f"the energy of a defect is off by {spot.energy_error:+.3f} eV",
    )
    yield (
        _stress_ratio(spot.stress, tolerances.stress, LOCAL),
        f"the local stress is off by {_of(spot.stress)}",
    )


def _cause(spot: Spot | Bulk) -> str:
    return HELD if spot.is_held else BLIND if spot.least_switch == 1 else SEAM


def _stress_ratio(stress: Stress, tolerance: float, margin: float = 1.0) -> float:
    allowed = margin * max(tolerance, STRESS_SHARE * stress.size)
    return stress.error / (allowed + SIGNIFICANT * stress.noise)


def _of(stress: Stress) -> str:
    return f"{stress.error:.1f} GPa, where it is {stress.size:.1f}"


def describe(excess: Excess, adaptive: Mixture, frame: Structure, place: int) -> str:
    """The frame may hold only some atoms. `place` is the index of the excess's atom in it."""
    x, y, z = frame.positions[place]
    element = frame.elements[frame.species[place]]
    return (
        f"{excess.what}, which is {excess.ratio:.1f} times the tolerance. This is at atom "
        f"{excess.atom} ({element}, counted from 0), at ({x:.1f}, {y:.1f}, {z:.1f}) Å. "
        f"{_reason(excess.cause, adaptive, frame)}"
    )


def remedy_for(cause: str, advice: Advice, frames: Path | None = None) -> str:
    return "If their forces matter, let them switch." if cause == HELD else advice.refit(frames)


def _reason(cause: str, adaptive: Mixture, frame: Structure) -> str:
    if cause == HELD:
        return "Atoms there are held fast by [[switching.fixed]]."
    if cause == BLIND:
        return "The descriptor does not see this defect, so its atoms stay fast."
    cells = [adaptive.periodicity.following(each.cell) for each in (adaptive.structure, frame)]
    strains = np.linalg.svd(np.linalg.solve(*cells), compute_uv=False) - 1
    strain = strains[np.abs(strains).argmax()]
    load = f" The cell is strained by {strain:+.1%}." if abs(strain) > LOADED else ""
    if cause == SEAM:
        return f"The two models disagree where one hands over to the other.{load}"
    state = "strain" if load else "heat, strain or phase"
    return (
        f"The fast model was not fitted to this {state}, and the descriptor leaves it fast.{load}"
    )
