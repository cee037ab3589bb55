"""One rank's part of a LAMMPS run: from its own atoms to their forces."""

import time

import numpy as np
from msgspec.structs import replace

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.geometry.bonds import Surroundings
from apserver.geometry.crystals import CUBIC, NEAREST, REACH, SAMPLE, bulk_of
from apserver.method.divided.reference import Reference
from apserver.method.divided.share import Lot, Share
from apserver.method.result import Result
from apserver.parallel.divided.crew import Kept
from apserver.parallel.divided.directory import Directory
from apserver.parallel.divided.ranks import Array
from apserver.parallel.divided.region import Region
from apserver.runtime.arrays import Floats, Ints
from apserver.server.lammps.frames import NEW, UNSEEN, Box, Frame, count_of
from apserver.server.lammps.lineage import Lineage
from apserver.server.lammps.loading import Loaded
from apserver.setup.audit.audit import Audit
from apserver.setup.defects import KINDS
from apserver.setup.divided.loading import latest_census
from apserver.setup.divided.search import DividedSearch
from apserver.setup.lookout import INTERVAL, SETTLED
from apserver.switching.descriptors.shell import constant_of
from apserver.switching.fixed import NO_ENTRY, entries_by_place, followed_values, is_by_place

LARGEST_ID = 2**31 - 1


class Simulation:
    """Every rank calls each method."""

    # Since the reference was chosen: the steps, the warnings yet to be given, and the audit.
    _steps: int
    _kinds: set[str]
    _audit: Audit | None

    def __init__(self, loaded: Loaded) -> None:
        self._loaded, self._crew, self._ranks = loaded, loaded.crew, loaded.crew.ranks
        self._entries = loaded.config.switching.fixed
        self.lineage = Lineage(self._ranks, loaded.structure, any(map(is_by_place, self._entries)))
        self.forget()

    def forget(self) -> None:
        self.lineage.forget()
        self._share: Kept[Share] | None = None
        self._reference: Reference | None = None
        self._made_from: Frame | None = None  # the lineage's reference, if there is one
        self._ids: Ints = np.empty(0, np.int64)
        self._switching: Floats | None = None

    def take_atoms(self, now: Frame, is_new_run: bool, reference_file: str) -> None:
        """Call it whenever the IDs or elements on any rank may have changed."""
        ranks, lineage, atoms = self._ranks, self.lineage, now.atoms
        self._ids, self._switching = atoms["id"].copy(), None
        self._seen = (
            slice(None) if atoms["number"].all() else np.flatnonzero(atoms["number"] != UNSEEN)
        )
        self._is_empty = not count_of(ranks, atoms["number"] != UNSEEN)
        if (largest := ranks.greatest(atoms["id"].max(initial=0, keepdims=True))[0]) > LARGEST_ID:
            raise InputError(
                f"an atom has the ID {largest:.0f}, over {LARGEST_ID}. Use reset_atoms id."
            )
        if self._is_empty:
            return
        if self._loaded.structure is not None or reference_file:
            if is_new_run or lineage.latest is None:
                self._check_ids()
                lineage.settle(now, reference_file)
            else:
                lineage.advance(now)
            assert lineage.latest is not None
            atoms = lineage.latest.atoms
        known = self._reference
        if (
            known is None
            or self._made_from is not lineage.reference
            or (known.periodic != now.box.periodic).any()
        ):
            self._begin(lineage.reference or now.seen())
        self._hand_over(atoms[self._seen])

    def compute(self, positions: Floats, box: Box, atom_virials: bool) -> tuple[Result, list[str]]:
        """Return the result for all this rank's atoms, and the audit's new warnings."""
        if self._is_empty:
            self._switching, rows = np.ones(len(positions)), np.zeros((len(positions), 6))
            return Result(0.0, rows, np.zeros((3, 3)), rows, self._switching, rows, rows), []
        assert self._share is not None
        if (latest := self.lineage.latest) is not None:
            latest.atoms["position"] = positions
            self.lineage.latest = latest._replace(box=box)
        share, start = self._share.own, time.perf_counter()
        result = share.compute(positions[self._seen], box.cell, False, atom_virials)
        seconds, self._steps = time.perf_counter() - start, self._steps + 1
        if self._kinds and (self._steps == 1 or self._steps % INTERVAL == SETTLED):
            for kind, warning in latest_census(share, self._kinds).items():
                self._kinds.remove(kind)
                self.lineage.warnings.append(warning)
        warnings = (
            self._crew.lead(lambda: self._audited(seconds)) if self._loaded.is_audited else []
        )
        share.team.rest()
        if not isinstance(self._seen, slice):
            result = _with_unseen(result, self._seen, len(positions))
        self._switching = result.switching
        return result, warnings

    def switching(self, ids: Ints) -> Floats:
        """Atoms may have changed their rank or order since the latest step."""
        ranks, known = self._ranks, self._switching
        if known is not None and not count_of(ranks, not np.array_equal(ids, self._ids)):
            return known
        given = (self._ids[:0], np.empty(0)) if known is None else (self._ids, known)
        values, is_found = Directory(ranks, *given).look_up(ids)
        with ranks.together():
            if not is_found.all():
                raise InputError(
                    f"lambda is not known for atom {ids[~is_found][0]} yet. Define the compute "
                    "before a run, or add: run 0"
                )
        return values

    def _check_ids(self) -> None:
        ids = Directory(self._ranks, self._ids, self._ids).keys
        with self._ranks.together():
            if len(twins := ids[1:][np.diff(ids) == 0]):
                raise InputError(f"two atoms have the ID {twins[0]}. Use reset_atoms id.")

    def _begin(self, frame: Frame) -> None:
        """Make a reference of the frame. Only if the lineage has chosen it do its origins count."""
        ranks, loaded, settings = self._ranks, self._loaded, self._loaded.config.switching
        origins, count = frame.atoms["origin"].copy(), count_of(ranks, len(frame.atoms))
        self._reference = self._share = None
        reference = Reference(ranks, settings, frame.box.cell, frame.box.periodic, count)
        if settings.needs_shell and settings.lattice_constant is None:
            constant = _lattice_constant(reference, frame, count, loaded)
            reference.settings = replace(settings, lattice_constant=constant)
        if reference.needs_pairs:
            reference.choose_pairs(origins, frame.atoms["position"].copy(), loaded.station.team)
        self._by_place = None
        if any(map(is_by_place, self._entries)):
            self._by_place = Directory(
                ranks, origins, entries_by_place(self._entries, frame.structure(), origins)
            )
        self._reference, self._made_from = reference, self.lineage.reference
        self._steps, self._kinds, self._told, self._audit = 0, set(KINDS), 0, None

    def _hand_over(self, atoms: Array) -> None:
        origins, numbers = atoms["origin"].copy(), atoms["number"].copy()
        by_place = np.full(len(atoms), NO_ENTRY)
        if self._by_place is not None:
            by_place = np.where(origins == NEW, NO_ENTRY, self._by_place.look_up(origins)[0])
        labels = (atoms["id"] - 1).astype(np.int32)
        lot = Lot(labels, origins, numbers, followed_values(self._entries, by_place, numbers))
        before, station = self._share and self._share.own, self._loaded.station
        assert self._reference is not None
        share = (
            before.for_atoms(lot)
            if before
            else Share(station.engine, self._reference, station.seam, lot)
        )
        if not before or before.structure.elements != share.structure.elements:
            share.offsets = self._loaded.offsets_of(share.structure.elements)
        self._share = self._crew.keep(share)

    def _latest_share(self, _: object) -> Kept[Share]:
        assert self._share is not None
        return self._share

    def _audited(self, seconds: float) -> list[str]:
        """On the first rank."""
        assert self._share is not None
        if self._audit is None:
            self._audit = Audit(self._loaded.inputs, DividedSearch(self._crew, self._latest_share))
        self._audit.check_not_stopped()
        self._audit.see(self._share.own, *self._share.own.latest, seconds)
        new, self._told = self._audit.warnings[self._told :], len(self._audit.warnings)
        return new


def _with_unseen(result: Result, seen: Ints, count: int) -> Result:
    def widened(values: Floats, rest: float = 0.0) -> Floats:
        whole = np.full((count, *values.shape[1:]), rest)
        whole[seen[: len(values)]] = values
        return whole

    forces, energies, virials = map(
        widened, (result.forces, result.atom_energies, result.atom_virials)
    )
    return Result(
        result.energy,
        forces,
        result.virial,
        energies,
        widened(result.switching, 1.0),
        result.descriptor,
        virials,
    )


def _lattice_constant(reference: Reference, frame: Frame, count: int, loaded: Loaded) -> float:
    """Take the same sample as one process would, and find its neighbours among the ghosts."""
    origins, lattice = frame.atoms["origin"].copy(), reference.settings.lattice_name
    region = Region(reference.ranks, loaded.station.team, np.zeros_like(origins), origins, REACH)
    placed = region.place(frame.atoms["position"].copy(), reference.basis)
    is_atom = placed.atoms >= 0
    sample = np.arange(min(SAMPLE, count)) * count // min(SAMPLE, count)
    is_chosen = np.isin(region.named(placed).atoms, sample) & (region.own(placed).atoms >= 0)
    bonds: Floats = np.empty((0, NEAREST, 3))
    if is_chosen.any():
        positions = placed.positions.swapaxes(1, 2).reshape(-1, 3)[is_atom]
        part = Structure.of(
            np.ones(len(positions), np.int32), positions, reference.cell, reference.periodic
        )
        bonds = Surroundings(part, REACH).nearest(np.flatnonzero(is_chosen[is_atom]), NEAREST)
    return constant_of(bulk_of(region.joined(bonds), sample, CUBIC[lattice]), lattice)
