"""Where the audit looks. Each rank searches its own atoms, and up to three of them look closely."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apserver.accuracy.comparison import Comparison, force_reach
from apserver.accuracy.frame_file import offsets_near
from apserver.accuracy.invariants import Invariants
from apserver.accuracy.look import AROUND, INNER, SAMPLE, Look, StressError, look_at, measure_stress
from apserver.accuracy.survey import Candidates, Survey
from apserver.formats.structure import Structure
from apserver.geometry.border import Domain
from apserver.geometry.placement import Placement
from apserver.method.mixture import Mixture
from apserver.method.step import Step
from apserver.parallel.mpi.ghosts import groups_to_lend
from apserver.parallel.mpi.subdomain import Subdomain
from apserver.runtime.arrays import Array, Flags, Floats, Ints
from apserver.runtime.simd.values import LANES

USUAL = 2000  # atoms that give the usual energies
DEFECT = 15.0  # Å to which a defect is followed into other regions, beyond what any look needs
_ATOM = np.dtype(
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


class Scan(NamedTuple):
    """One search of every atom of a step. The arrays have an entry for each rank."""

    comparison: Comparison
    candidates: Candidates | None  # on this rank, unless all its atoms are precise
    usable: Floats  # atoms with λ > 0
    unfamiliarity: Floats
    strangeness: Floats
    is_unfamiliar: bool  # whether an atom is unlike the ordinary, and unlike those looked at


class Search:
    """The part of an audit that works on the atoms. All ranks call each method."""

    def __init__(self) -> None:
        self._survey: Survey | None = None
        self._elements: tuple[str, ...] = ()  # which the survey is for
        self._labels: Ints = np.empty(0, np.int32)
        self._random = np.random.default_rng(0)
        self._shared_random = np.random.default_rng(1)  # it draws the same on every rank

    def scan(self, step: Step) -> Scan:
        mixture = step.mixture
        placed = mixture.place(step.positions, step.cell)
        survey = self._survey_for(mixture, placed)
        comparison, found = Comparison(step, placed, survey.invariants.spacing), None
        own = [0.0, -1.0, -1.0, 0.0]
        if usable := int(np.count_nonzero(comparison.switch)):
            kinds = mixture.descriptors.kinds_at(placed).numbers
            found = survey.candidates(mixture.domain.own(placed), comparison.switch, kinds)
            own = [usable, found.unfamiliarity, found.strangeness, found.is_unfamiliar]
        counts, unfamiliarity, strangeness, votes = mixture.ranks.all_gather(np.nan_to_num(own)).T
        return Scan(comparison, found, counts, unfamiliarity, strangeness, bool(votes.any()))

    def look(self, scan: Scan, doubt: float) -> Look:
        """The ordinary crystal is that of a random rank, and the spots are from the strangest."""
        comparison, candidates = scan.comparison, scan.candidates
        assert self._survey is not None
        if (ranks := comparison.mixture.ranks).size == 1:  # it has every neighbour already
            assert candidates is not None
            self._survey.remember(candidates.fingerprint)
            return look_at(comparison, candidates, doubt, self._random)
        plain = self._shared_random.choice(ranks.size, p=scan.usable / scan.usable.sum())
        lookers = int(scan.strangeness.argmax()), int(scan.unfamiliarity.argmax()), int(plain)
        atoms, own = _cut_out(comparison, ranks.rank in lookers), None
        with ranks.together():
            if ranks.rank in lookers and candidates is not None:
                own = self._look_alone(comparison, candidates, atoms, doubt), candidates.fingerprint
        looks = {rank: ranks.broadcast(own, rank) for rank in dict.fromkeys(lookers)}
        self._survey.remember(looks[lookers[1]][1])
        spots = [spot for look, _ in looks.values() for spot in look.spots]
        look = looks[lookers[2]][0]._replace(spots=spots)
        if not comparison.budget.allows_scatter:
            return look
        return look._replace(stress=self._whole_stress(comparison, int(scan.usable.sum())))

    def _survey_for(self, mixture: Mixture, placed: Placement) -> Survey:
        if self._survey is None or self._elements != mixture.elements:
            self._elements, count = mixture.elements, len(mixture.elements)
            self._survey = Survey(Invariants(placed, count, mixture.team, mixture.domain), count)
        if not np.array_equal(labels := mixture.atoms.labels, self._labels):
            self._survey.renumber(self._labels, labels)
            self._labels = labels
        return self._survey

    def _whole_stress(self, comparison: Comparison, usable: int) -> StressError:
        """That of the whole system needs a sample from all of it."""
        count, slots = (
            min(comparison.budget.stress_batches, usable),
            np.flatnonzero(comparison.switch),
        )
        size, batches = min(SAMPLE, usable) // count, []
        for _ in range(count):
            batches.append(comparison.mixture.ranks.evenly(self._random.permutation(slots), size))
            slots = np.setdiff1d(slots, batches[-1], assume_unique=True)
        return measure_stress(comparison, batches, size * count)[0]

    def _look_alone(self, whole: Comparison, found: Candidates, atoms: Array, doubt: float) -> Look:
        """Look at atoms that are cut out, which needs no other rank."""
        step, labels = whole.step, atoms["label"]
        mixture = replace(
            step.mixture,
            domain=Domain(atoms["species"].copy(), step.mixture.team, 0.0),
            models=step.mixture.models.without_pool(),
            fixed=atoms["fixed"],
        )
        placed = mixture.place(atoms["position"].copy(), step.cell)
        result = replace(step.result, forces=atoms["force"], switching=atoms["switch"])
        part = Comparison(step._replace(mixture=mixture, result=result), placed, whole.spacing)
        part.is_own = part.is_atom & (placed.atoms < len(step.positions))
        part.is_whole = part.is_atom & atoms["is_whole"][placed.atoms]
        slots = np.flatnonzero(part.is_own)
        moved = slots[np.argsort(placed.atoms[slots])][whole.placed.atoms]
        found = found._replace(
            slots=moved[found.slots],
            lasting=int(moved[found.lasting]),
            is_defect=part.marked(moved[found.is_defect]),
        )
        look = look_at(part, found, doubt, self._random)
        return look._replace(
            bulk=look.bulk._replace(atom=int(labels[look.bulk.atom])),
            spots=[spot._replace(atom=int(labels[spot.atom])) for spot in look.spots],
        )


def load_search_kernels(step: Step) -> None:
    """Compile now, so that no request waits for that."""
    mixture, placed = step.mixture, step.mixture.place(step.positions, step.cell)
    invariants = Invariants(placed, len(mixture.elements), mixture.team, mixture.domain)
    invariants.of(placed, np.arange(len(placed.blocks))[:1])


def usual_energies(step: Step) -> dict[str, float]:
    """Return the median E_i of each element's atoms that are not precise, eV."""
    mixture, ranks = step.mixture, step.mixture.ranks
    sample = ranks.evenly(np.flatnonzero(step.result.switching), USUAL)
    species = ranks.joined(mixture.structure.species[sample])
    energies = ranks.joined(step.result.atom_energies[sample])
    return {
        mixture.elements[a]: float(np.median(energies[species == a])) for a in np.unique(species)
    }


def frame_around(step: Step, label: int, radius: float) -> tuple[Structure, int]:
    """Return at least the atoms within a radius of one, in order, and its index among them."""
    mixture, ranks, (structure, labels, _) = step.mixture, step.mixture.ranks, step.mixture.atoms
    (centre,) = ranks.joined(step.positions[labels == label])
    near, _ = offsets_near(step.positions, mixture.periodicity.basis(step.cell), centre, radius)
    order = np.argsort(labels := ranks.joined(labels[near]))
    species = ranks.joined(structure.species[near])[order]
    positions = ranks.joined(step.positions[near])[order]
    frame = replace(structure, species=species, positions=positions, cell=step.cell)
    return frame, int(np.searchsorted(labels[order], label))


def _cut_out(comparison: Comparison, wants: bool) -> Array:
    """Return the own atoms, and after them those of the regions around."""
    step, mixture, engine = comparison.step, comparison.mixture, comparison.mixture.engine
    assert isinstance(mixture.domain, Subdomain)
    ranks, own = mixture.ranks, mixture.domain.latest
    followed = (INNER + AROUND) * comparison.spacing + force_reach(engine.precise) + DEFECT
    # Nothing farther from an atom bears on its two energies or its G.
    depth = max(engine.fast.reach, engine.precise.reach, 2 * mixture.seams.cutoff)
    whole = groups_to_lend(ranks, own, followed, wants)
    lent = groups_to_lend(ranks, own, followed + depth, wants)

    def records_of(atoms: Ints, is_whole: Flags | bool) -> Array:
        records = np.empty(len(atoms), _ATOM)
        records["position"], records["force"] = step.positions[atoms], step.result.forces[atoms]
        records["switch"], records["fixed"] = step.result.switching[atoms], mixture.fixed[atoms]
        records["species"] = mixture.structure.species[atoms]
        records["label"], records["is_whole"] = mixture.atoms.labels[atoms], is_whole
        return records

    outgoing = {}
    for rank, groups in lent.items():
        atoms = own.atoms.reshape(-1, LANES)[groups].ravel()
        is_whole = np.isin(groups, whole.get(rank, [])).repeat(LANES)
        outgoing[rank] = records_of(atoms[atoms >= 0], is_whole[atoms >= 0])
    first = records_of(np.arange(len(step.positions) if wants else 0), True)
    return np.concatenate([first, *ranks.all_to_all(outgoing, first).values()])
