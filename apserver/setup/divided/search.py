"""The audit on many ranks. Each searches its own atoms, and up to three of them look closely."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.placement import Placer
from apserver.method.divided.share import Share
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.parallel.divided.crew import Crew, Kept
from apserver.parallel.divided.neighbours import groups_to_lend
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.values import LANES
from apserver.setup.audit.comparison import Step, force_reach
from apserver.setup.audit.frames import offsets_near
from apserver.setup.audit.look import AROUND, INNER, Look, look_at
from apserver.setup.audit.ordinary import BATCHES, SAMPLE, Stress, measure_stress
from apserver.setup.audit.search import Search, set_usual_energies
from apserver.setup.audit.survey import Candidates

DEFECT = 15.0  # Å to which a defect is followed into other regions, beyond what any look needs
ATOM = np.dtype(
    [
        ("position", np.float64, 3),
        ("force", np.float64, 3),
        ("switch", np.float64),
        ("fixed", np.float64),
        ("species", np.int32),
        ("label", np.int32),
        ("is_whole", np.bool_),  # whether all that its energies depend on has come too
    ]
)


class Figures(NamedTuple):
    """What a rank has found."""

    usable: float  # atoms with λ > 0
    unfamiliarity: float
    strangeness: float
    is_unfamiliar: float


class DividedSearch(Search):
    """On the first rank. It works on the latest step of the share that `share_of` returns."""

    def __init__(self, crew: Crew, share_of: Callable[[Any], Kept[Share]]) -> None:
        self._crew, self._share_of = crew, share_of
        self._ranks: Kept[_RankSearch] | None = None

    def load_kernels(self, adaptive: Mixture) -> None:
        self._call(_RankSearch.load, self._share_of(adaptive))

    def begin(self, adaptive: Mixture, positions: Floats, cell: Floats, result: Result) -> bool:
        self._adaptive = adaptive
        return bool(self._call(_RankSearch.search, self._share_of(adaptive)))

    def look(self, doubt: float) -> Look:
        look: Look = self._call(_RankSearch.look, doubt)
        self._adaptive.usual_energies = self._share_of(self._adaptive).own.usual_energies
        return look

    def around(self, atom: int, radius: float) -> tuple[Structure, int]:
        frame, place = self._call(_RankSearch.around, atom, radius)
        return frame, place

    def end(self) -> None:
        vars(self).pop("_adaptive", None)
        self._call(_RankSearch.end)

    def _call(self, method: Any, *arguments: Any) -> Any:
        self._ranks = self._ranks or self._crew.make(_RankSearch)
        found = self._crew.call(method, self._ranks, *arguments)
        self.spacing = self._ranks.own.spacing
        return found


class _RankSearch(Search):
    def __init__(self) -> None:
        super().__init__()
        self._labels: Ints = np.empty(0, np.int32)
        self._shared_random = np.random.default_rng(1)  # it draws the same on every rank

    def load(self, share: Share) -> None:
        self._load_for(share, *share.latest[:2])

    def search(self, share: Share) -> bool:
        positions, cell, result = share.latest
        placed, self._share = share.place(positions, cell), share
        survey = self._survey_for(share, placed)
        if share.lot.labels is not self._labels:
            survey.renumber(self._labels, share.lot.labels)
            self._labels = share.lot.labels
        self._step = step = Step(share, placed, result, self.spacing)
        own = Figures(0, -1, -1, False)
        if usable := int(np.count_nonzero(step.switch)):
            self._candidates = found = survey.candidates(share.border.own(placed), step.switch)
            own = Figures(usable, found.unfamiliarity, found.strangeness, found.is_unfamiliar)
        self._figures = share.ranks.table(np.nan_to_num(np.array(own, np.float64)))
        return bool(self._figures[:, -1].any())

    def look(self, doubt: float) -> Look:
        """The ordinary crystal is that of a random rank, and the spots are from the strangest."""
        share, (usable, unfamiliarity, strangeness, _) = self._share, self._figures.T
        ranks, plain = share.ranks, self._shared_random.choice(len(usable), p=usable / usable.sum())
        lookers = list(map(int, (strangeness.argmax(), unfamiliarity.argmax(), plain)))
        atoms, own = self._cut_out(ranks.rank in lookers), None
        with ranks.together():
            if ranks.rank in lookers:
                own = self._look_at(atoms, doubt), self._candidates.fingerprint
        looks: dict[int, tuple[Look, Floats]] = {
            rank: ranks.announce(own, rank) for rank in dict.fromkeys(lookers)
        }
        assert self._survey is not None
        self._survey.remember(looks[lookers[1]][1])
        set_usual_energies(share, self._step.result)
        spots = [spot for look, _ in looks.values() for spot in look.spots]
        look = looks[lookers[2]][0]._replace(spots=spots)
        # A costly model cannot afford atoms from all over the system.
        return (
            look if self._step.is_frugal else look._replace(stress=self._stress(int(usable.sum())))
        )

    def around(self, atom: int, radius: float) -> tuple[Structure, int]:
        share, (positions, cell, _) = self._share, self._share.latest
        border, labels = share.border, share.lot.labels
        (centre,) = border.joined(positions[labels == atom])
        near, _ = offsets_near(positions, share.periodicity.basis(cell), centre, radius)
        order = np.argsort(labels := border.joined(labels[near]))
        species, positions = (
            border.joined(share.structure.species[near]),
            border.joined(positions[near]),
        )
        frame = replace(
            share.structure, species=species[order], positions=positions[order], cell=cell
        )
        return frame, int(np.searchsorted(labels[order], atom))

    def end(self) -> None:
        super().end()
        vars(self).pop("_share", None)

    def _stress(self, usable: int) -> Stress:
        """That of the whole system needs a sample from all of it."""
        step, border = self._step, self._share.border
        count, slots = min(BATCHES, usable), np.flatnonzero(step.switch)
        size = min(SAMPLE, usable) // count
        batches = []
        for _ in range(count):
            batches.append(border.evenly(self._random.permutation(slots), size))
            slots = np.setdiff1d(slots, batches[-1], assume_unique=True)
        return measure_stress(step, batches, size * count)[0]

    def _cut_out(self, wants: bool) -> Any:
        """Return the own atoms, and after them those of the regions around."""
        share, (positions, _, result) = self._share, self._share.latest
        ranks, own, precise = share.ranks, share.border.latest, share.engine.precise
        looked_at = (INNER + AROUND) * self.spacing + force_reach(precise)
        whole = groups_to_lend(ranks, own, looked_at + DEFECT, wants)
        lent = groups_to_lend(ranks, own, looked_at + DEFECT + share.depth, wants)

        def records_of(atoms: Ints, is_whole: Any) -> Any:
            records = np.empty(len(atoms), ATOM)
            records["position"], records["force"] = positions[atoms], result.forces[atoms]
            records["switch"], records["fixed"] = result.switching[atoms], share.fixed[atoms]
            records["species"] = share.structure.species[atoms]
            records["label"], records["is_whole"] = share.lot.labels[atoms], is_whole
            return records

        outgoing = {}
        for rank, groups in lent.items():
            atoms = own.atoms.reshape(-1, LANES)[groups].ravel()
            is_whole = np.isin(groups, whole.get(rank, [])).repeat(LANES)
            outgoing[rank] = records_of(atoms[atoms >= 0], is_whole[atoms >= 0])
        first = records_of(np.arange(len(positions) if wants else 0), True)
        return np.concatenate([first, *ranks.deal(outgoing, first).values()])

    def _look_at(self, atoms: Any, doubt: float) -> Look:
        share, (positions, cell, result) = self._share, self._share.latest
        placer = Placer(atoms["species"].copy(), share.team)
        placed = placer.place(atoms["position"].copy(), share.periodicity.basis(cell))
        result = replace(result, forces=atoms["force"], switching=atoms["switch"])
        step = Step(share.alone(atoms["fixed"]), placed, result, self.spacing)
        step.is_own = step.is_atom & (placed.atoms < len(positions))
        step.is_whole = step.is_atom & atoms["is_whole"][placed.atoms]
        look = look_at(step, self._candidates_in(step), doubt, self._random)
        labels = atoms["label"]
        return look._replace(
            bulk=look.bulk._replace(atom=int(labels[look.bulk.atom])),
            spots=[spot._replace(atom=int(labels[spot.atom])) for spot in look.spots],
        )

    def _candidates_in(self, step: Step) -> Candidates:
        found, slots = self._candidates, np.flatnonzero(step.is_own)
        moved = slots[np.argsort(step.placed.atoms[slots])][self._step.placed.atoms]
        is_defect = step.marked(moved[found.is_defect])
        return found._replace(
            slots=moved[found.slots], lasting=int(moved[found.lasting]), is_defect=is_defect
        )
