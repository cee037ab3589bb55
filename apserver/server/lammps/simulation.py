"""One rank's part of a LAMMPS run: from its own atoms to their forces."""

import numpy as np

from apserver.errors import InputError
from apserver.method.mixture import Mixture
from apserver.method.result import Result
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.directory import Directory
from apserver.server.lammps.frames import UNSEEN, Box, Frame
from apserver.server.lammps.lineage import Lineage
from apserver.setup.parts import CORRECTION, FAST
from apserver.setup.run import Run, Setup

LARGEST_ID = 2**31 - 1


class LammpsSimulation:
    """A LAMMPS simulation on one rank: it turns IDs into origins, for the `Run`.

    Every rank calls each method.
    """

    def __init__(self, setup: Setup, structure: Frame | None) -> None:
        """`structure` is the configuration's, if the energy depends on a reference."""
        self.setup, self._ranks, self._has_reference = setup, setup.ranks, structure is not None
        self._entries = setup.config.switching.fixed
        self.lineage = Lineage(
            self._ranks, structure, any(entry.is_by_place for entry in self._entries)
        )
        self.forget()

    def forget(self) -> None:
        self.lineage.forget()
        self._run: Run | None = None
        self._mixture: Mixture | None = None
        self._told: set[str] = set()  # warnings
        self._made_from: Frame | None = None  # the lineage's reference, if there is one
        self._ids: Ints = np.empty(0, np.int64)
        self._switching: Floats | None = None
        self._has_correction = False  # in this run

    def take_atoms(self, now: Frame, is_new_run: bool, reference_file: str) -> None:
        """Call it whenever the IDs or elements on any rank may have changed."""
        ranks, lineage, atoms = self._ranks, self.lineage, now.atoms
        self._ids, self._switching = atoms["id"].copy(), None
        self._has_correction &= not is_new_run
        self._seen = (
            slice(None) if atoms["number"].all() else np.flatnonzero(atoms["number"] != UNSEEN)
        )
        self._is_empty = not ranks.count(atoms["number"] != UNSEEN)
        if (largest := ranks.greatest(atoms["id"].max(initial=0, keepdims=True))[0]) > LARGEST_ID:
            raise InputError(
                f"an atom has the ID {largest:.0f}, over {LARGEST_ID}. Use reset_atoms id."
            )
        if self._is_empty:
            return
        if self._has_reference or reference_file:
            if is_new_run or lineage.latest is None:
                self._check_ids()
                lineage.settle(now, reference_file)
            else:
                lineage.advance(now)
            assert lineage.latest is not None
            now = lineage.latest
        if (
            self._run is None
            or self._made_from is not lineage.reference
            or (self._run.reference.periodic != now.box.periodic).any()
        ):
            self._run = self._mixture = None  # their memory is needed
            reference = (lineage.reference or now.seen()).local_atoms(ranks)
            self._run = Run(self.setup, reference, self._entries)
            self._made_from, self._told = lineage.reference, set()
        self._mixture = self._run.mixture_for(now.seen().local_atoms(ranks), self._mixture)

    def compute(
        self, positions: Floats, box: Box, atom_virials: bool, only: str | None
    ) -> tuple[Result, list[str]]:
        """Return the result for all this rank's atoms, and the new warnings."""
        if self._is_empty:
            self._switching, rows = np.ones(len(positions)), np.zeros((len(positions), 6))
            return Result(0.0, rows, np.zeros((3, 3)), rows, self._switching, rows, rows), []
        run = self._run
        assert run is not None and self._mixture is not None
        if (latest := self.lineage.latest) is not None:
            latest.atoms["position"] = positions
            self.lineage.latest = latest._replace(box=box)
        seen = positions[self._seen]
        result = run.step(self._mixture, seen, box.cell, False, atom_virials, only=only)
        said = [*run.census.warnings.values(), *(run.audit.warnings if run.audit else [])]
        self._told.update(warnings := [text for text in said if text not in self._told])
        self._mixture.team.rest()
        if not isinstance(self._seen, slice):
            result = _with_unseen(result, self._seen, len(positions))
        self._has_correction |= only == CORRECTION
        if only != FAST or not self._has_correction:  # beside a correction, λ is that one's
            self._switching = result.switching
        return result, warnings

    def switching(self, ids: Ints) -> Floats:
        """Atoms may have changed their rank or order since the latest step."""
        ranks, known = self._ranks, self._switching
        if known is not None and not ranks.count(not np.array_equal(ids, self._ids)):
            return known
        keys, column = (self._ids[:0], np.empty(0)) if known is None else (self._ids, known)
        values, is_found = Directory(ranks, keys, column).look_up(ids)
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
