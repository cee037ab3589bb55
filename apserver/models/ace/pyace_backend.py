"""ACE through python-ace.

It has no call for weighted forces. So each centre is given its own copies of its neighbours: the
force on a copy is then the gradient of one E_i along one bond, which can be weighted.
"""

import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from apserver.errors import InputError
from apserver.geometry.placement import Placement
from apserver.geometry.sums import SCALAR
from apserver.models.ace.legacy import START
from apserver.models.ace.pyace_import import import_pyace
from apserver.models.ace.spec import AceFile
from apserver.models.ace.tables import longest_cutoffs
from apserver.models.ace.yaml_text import for_pace
from apserver.models.bond_lists import add_bond_forces, claimed_jobs, list_bonds
from apserver.models.contract import JobEvaluator
from apserver.models.jobs import Jobs
from apserver.runtime.arrays import Floats, Ints
from apserver.runtime.simd.values import LANES


class PyAce(JobEvaluator):
    """An ACE that python-ace evaluates."""

    is_thread_safe = False  # threads would share the calculator

    def __init__(self, file: AceFile, chosen: list[int]) -> None:
        import_pyace('backend = "pyace"')
        if len({len(embedding.terms) for embedding in file.embeddings}) > 1:
            raise InputError(
                f"the elements of {file.path} differ in ndensity, for which PACE is wrong. "
                'Use backend = "numba".'
            )
        self._text = for_pace(file.text)
        try:
            self._read_basis()  # here, so that a refusal is a message and not a dead worker
        except Exception as error:  # pyace raises many kinds for a bad file
            raise InputError(
                f'python-ace cannot read {file.path} ({error}). Use backend = "numba".'
            ) from None
        self._file_species = np.array(chosen)
        self._cutoffs = longest_cutoffs(file, chosen)
        self.reach = float(self._cutoffs.max())

    def _read_basis(self) -> Any:
        pyace = import_pyace('backend = "pyace"')
        with tempfile.TemporaryDirectory() as folder:  # pyace goes by the suffix
            path = Path(folder) / ("basis.ace" if START.search(self._text) else "basis.yace")
            path.write_text(self._text, encoding="utf-8")
            return pyace.ACECTildeBasisSet(str(path))

    @cached_property
    def _calculator(self) -> tuple[Any, ...]:
        """Built in the worker. The calculator does not keep its parts alive, so all are held."""
        pyace = import_pyace('backend = "pyace"')
        basis = self._read_basis()
        evaluator, calculator = pyace.ACECTildeEvaluator(), pyace.ACECalculator()
        evaluator.set_basis(basis)
        calculator.set_evaluator(evaluator)
        return calculator, pyace.ACEAtomicEnvironment, evaluator, basis

    def evaluate(
        self,
        tickets: Ints,
        placed: Placement,
        jobs: Jobs,
        sums: Floats,
        virials: Floats,
        slot_virials: Floats,
    ) -> None:
        for job, centres, weights in claimed_jobs(tickets, jobs):
            cutoff = self._cutoffs[placed.species[centres[0]]]
            owners, slots, bonds = list_bonds(placed, centres, cutoff, len(self._cutoffs))
            if (np.linalg.norm(bonds, axis=1) < placed.overlap[0]).any():
                virials[job] = np.nan
                continue
            energies, forces = self._stars(placed.species[np.r_[centres, slots]], owners, bonds)
            forces *= weights[owners, None]
            sums[centres // LANES, SCALAR, centres % LANES] = energies
            virials[job] = add_bond_forces(
                centres[owners], slots, bonds, forces, sums, slot_virials
            )

    def _stars(self, species: Ints, owners: Ints, bonds: Floats) -> tuple[Floats, Floats]:
        """Return each centre's energy and the force on each bond's far end."""
        calculator, new_environment = self._calculator[:2]
        count = len(species) - len(bonds)
        ends = count + np.searchsorted(owners, np.arange(count + 1))
        environment = new_environment()
        environment.n_atoms_real = environment.n_atoms_extended = len(species)
        environment.x = np.concatenate([np.zeros((count, 3)), bonds]).tolist()
        environment.species_type = self._file_species[species].tolist()
        environment.origins = list(range(len(species)))
        lists = [list(range(ends[k], ends[k + 1])) for k in range(count)]
        environment.neighbour_list = lists + [[]] * len(bonds)
        calculator.compute(environment)
        return np.array(calculator.energies)[:count], np.array(calculator.forces)[count:]
