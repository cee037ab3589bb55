"""A count of the atoms at defects and in the bulk, which says when λ does not suit either."""

import logging
from dataclasses import replace

import numpy as np

from apserver.accuracy.atom_order import AtomOrder
from apserver.accuracy.remedies import Advice, Cause, Verdict
from apserver.accuracy.verdicts import FAST, FAULT
from apserver.formats.structure import Structure
from apserver.geometry.crystals import deep_in_crystal
from apserver.geometry.placement import Placement
from apserver.method.mixture import Mixture
from apserver.method.step import Step
from apserver.runtime.arrays import Flags, Floats
from apserver.runtime.ranks import ONE_RANK, Ranks
from apserver.switching.aggregates.halo_sum import within
from apserver.switching.descriptors.csp import FreshCsp

log = logging.getLogger(__name__)

# An atom is at a defect if its centrosymmetry is above the paper's 1.5 Å², and above the tail of
# the thermal bulk's. The low quantile serves where most atoms are at surfaces.
LEAST_CSP = 1.5
TAIL = {0.5: 10.0, 0.1: 25.0}  # times each quantile
SLOW_BULK = 0.2  # share
MARGIN = 1.1  # of the d_lo that is advised, over the bulk's d
MOMENTS_OF_DEFECT = 1.2  # a vacancy's neighbours have 1.5
SAMPLE = 20_000  # atoms that give a quantile
INTERVAL = 1000  # requests between counts
SETTLED = 200  # requests; a run that starts on the sites first swings beyond its temperature
JUMP = 0.1  # in the precise share, which hints at a new run
MOST_JUMPS = 10
NO_GAIN, LASTING = 0.9, 150  # a precise share, and the requests in a row after which it is told


class Census:
    """The warnings that a simulation can give at little cost. Each kind is given once."""

    def __init__(self, advice: Advice) -> None:
        self._advice = advice
        self._requests, self._jumps, self._share = 0, 0, -1.0
        self._order: AtomOrder | None = None
        self._without_gain = 0  # requests in a row
        self.warnings: dict[str, str] = {}  # by kind

    def start(self, step: Step) -> None:
        """Take the step of the reference structure itself, with d."""
        self._share, self._order = step.counts.precise_share, AtomOrder(step.mixture)
        self._count(step)

    def see(self, step: Step, is_reference: bool) -> None:
        """`is_reference` says that the atoms are meant to be those of `start`, in their order."""
        share, before = step.counts.precise_share, self._share
        has_jumped = abs(share - before) > JUMP and self._jumps < MOST_JUMPS
        self._share, self._jumps = share, self._jumps + has_jumped
        self._requests += 1
        is_wasted = share >= NO_GAIN and not step.mixture.is_all_fixed
        self._without_gain = is_wasted * (self._without_gain + 1)
        if self._without_gain == LASTING:
            self.say(Cause.NO_GAIN, self._no_gain(step), step)
        order = self._order if is_reference and (self._requests == 1 or has_jumped) else None
        if order and (problem := order.problem(step.mixture, step.positions, step.cell)):
            self.say("order", f"in this request, {problem}", step)
        elif (has_jumped and self._requests == 1) or self._requests % INTERVAL == SETTLED:
            self._count(step)

    def _no_gain(self, step: Step) -> str:
        squares = step.mixture.ranks.total(np.array([np.sum(step.result.forces**2)]))[0]
        heat = self._advice.heat((squares / (3 * sum(step.counts))) ** 0.5)
        return (
            f"for {LASTING} requests nearly all atoms have needed the precise model, and now "
            f"{step.counts.precise_share:.0%} do. So the mix gains nothing, and costs the "
            f"descriptor's time. {heat}{' ' * bool(heat)}While that lasts, use --only precise."
        )

    def _count(self, step: Step) -> None:
        if self.warnings.keys() >= {Cause.BLIND, Cause.SLOW_BULK} or not (
            found := _own_defects(step)
        ):
            return
        for verdict in judge_switching(step, *found):
            self.say(verdict.cause, self._advice.on(verdict), step)

    def say(self, kind: str, warning: str, step: Step) -> None:
        if kind not in self.warnings:
            self.warnings[kind] = warning
            if step.mixture.ranks.is_first:
                log.warning("%s", warning)


def find_defects(mixture: Mixture, placed: Placement, frame: Structure, neighbours: int) -> Flags:
    """Choose the pairs afresh, so that crystal that has slipped is crystal again.

    What the set-up has learnt, such as a flat surface, does not count.
    """
    csp = FreshCsp(neighbours, mixture.periodicity, mixture.team)
    found = _are_defects(placed, csp.at(frame.positions, frame.cell, placed).values[0], ONE_RANK)
    return found & ~mixture.descriptors.kinds_at(placed).is_defect


def judge_switching(step: Step, placed: Placement, defects: Flags) -> list[Verdict]:
    """`placed` has no ghosts, and `defects` is by slot."""
    found = (judge(step, placed, defects) for judge in (_missed_defects, _slow_bulk))
    return [verdict for verdict in found if verdict]


def _own_defects(step: Step) -> tuple[Placement, Flags] | None:
    """The potential's own g finds the defects, since fresh pairs would cost several steps."""
    mixture, ranks = step.mixture, step.mixture.ranks
    names = [part.name for part in mixture.descriptors.parts]
    if not (name := next((name for name in ("moments", "csp") if name in names), None)):
        return None
    placed, member = (
        mixture.place(step.positions, step.cell),
        mixture.descriptors.members[names.index(name)],
    )
    g, placed = member.at(step.positions, step.cell, placed).values[0], mixture.domain.own(placed)
    if name == "csp":
        return placed, _are_defects(placed, g, ranks)
    is_atom = placed.atoms >= 0
    return placed, is_atom & (g > max(MOMENTS_OF_DEFECT, 25 * _quantile(g, is_atom, 0.25, ranks)))


def _are_defects(placed: Placement, csp: Floats, ranks: Ranks) -> Flags:
    is_atom = placed.atoms >= 0
    tail = min(factor * _quantile(csp, is_atom, share, ranks) for share, factor in TAIL.items())
    return np.asarray((csp > max(LEAST_CSP, tail)) & is_atom)


def _missed_defects(step: Step, placed: Placement, defects: Flags) -> Verdict | None:
    mixture, settings, ranks = step.mixture, step.mixture.settings, step.mixture.ranks
    defects, switch = (
        defects & (mixture.fixed[placed.atoms] < 0),
        step.result.switching[placed.atoms],
    )
    if not (count := ranks.count(missed := defects & (switch > FAST))):
        return None
    atoms = np.sort(ranks.joined(np.sort(mixture.domain.named(placed).atoms[missed])[:3]))
    (highest,) = ranks.greatest(switch[missed].max(initial=0.0, keepdims=True))
    problem = (
        f"{count} of {ranks.count(defects)} defect atoms stay fast (λ up to {highest:.2f}), such "
        f"as atom {', '.join(map(str, atoms[:3]))}."
    )
    if all(part.name == "species" for part in settings.parts):
        problem += ' The descriptor "species" sees only elements.'
    elif settings.aggregate == "mean":
        problem += (
            f' A mean over {settings.r_hi:g} Å dilutes a small defect, unlike a "halo" or a "peak".'
        )
    return Verdict(FAULT, Cause.BLIND, problem)


def _slow_bulk(step: Step, placed: Placement, defects: Flags) -> Verdict | None:
    """Bulk is crystal that no defect, and no chosen element, is within `r_hi` of."""
    mixture, settings, ranks = step.mixture, step.mixture.settings, step.mixture.ranks
    is_atom, radius = placed.atoms >= 0, settings.r_hi + 3
    special = is_atom & (defects | np.isin(mixture.elements, settings.symbols)[placed.species])
    free = is_atom & (mixture.fixed[placed.atoms] < 0)
    is_slow = step.result.switching[placed.atoms] < 1
    if not ranks.any((free & is_slow).any()):
        return None
    bulk = free & ~within(placed, special, radius, mixture.team, mixture.domain)
    if ranks.count(bulk & is_slow) <= SLOW_BULK * ranks.count(bulk):
        return None
    # A melt has no defects to find, but must not be taken for bulk and made fast.
    if bulk.any():
        frame = replace(mixture.structure, positions=step.positions, cell=step.cell)
        bulk &= np.isin(placed.atoms, deep_in_crystal(frame, radius))
    if (share := ranks.count(bulk & is_slow) / max(ranks.count(bulk), 1)) <= SLOW_BULK:
        return None
    problem = f"{share:.0%} of the bulk is not fast, which costs time and puts a seam through it."
    verdict = Verdict(share / SLOW_BULK, Cause.SLOW_BULK, problem)
    if settings.aggregate != "mean" or not ranks.any(len(d := step.result.descriptor)):
        return verdict
    d_lo = MARGIN * _quantile(d[placed.atoms], bulk, 0.999, ranks)
    d_hi = d_lo + settings.d_hi - settings.d_lo
    seen = defects & free & (step.result.switching[placed.atoms] <= FAST)
    if ranks.any((d[placed.atoms][seen] < (d_lo + d_hi) / 2).any()):  # they would turn fast too
        return verdict
    return verdict._replace(
        remedy=f"Under [switching], set d_lo = {d_lo:.3g} and d_hi = {d_hi:.3g}."
    )


def _quantile(values: Floats, marked: Flags, share: float, ranks: Ranks) -> float:
    sample = ranks.evenly(np.flatnonzero(marked), SAMPLE)
    return float(np.quantile(ranks.joined(values[sample]), share))
