"""From a configuration to potentials that are ready for their first request."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
from msgspec.structs import replace as replace_keys

from apserver.errors import InputError
from apserver.formats.structure import Structure
from apserver.ipi.extra import ExtraForce
from apserver.method.adaptive import AdaptivePotential
from apserver.method.comparison import COMPARISONS
from apserver.method.gap import gap_of_solute, measure_gaps
from apserver.method.result import Result
from apserver.parallel.engine import Engine
from apserver.parallel.local.pool import LocalPool
from apserver.parallel.pool import MakePool
from apserver.runtime.arrays import Floats
from apserver.runtime.cores import checked_cores
from apserver.runtime.team import Team
from apserver.setup.audit.audit import load_kernels
from apserver.setup.config import Fixed
from apserver.setup.inputs import ONLY, Inputs, read_inputs
from apserver.setup.lookout import Lookout
from apserver.setup.startup import log_start
from apserver.switching.fixed import FREE, fixed_values


class Setup:
    """A loaded configuration: its engine, and the potential of its own structure."""

    def __init__(
        self, read: Callable[[], Inputs], cores: int | None, make_pool: MakePool = LocalPool
    ) -> None:
        """The workers start while `read` reads the files."""
        self._lookouts: WeakKeyDictionary[AdaptivePotential, Lookout] = WeakKeyDictionary()
        self._auto_offsets: dict[str, float] = {}
        with ExitStack() as stack:
            team = stack.enter_context(closing(Team(checked_cores(cores))))
            self.pool = stack.enter_context(closing(make_pool(team.size, team)))
            self.inputs = inputs = read()
            self.path, self.config = path, config = inputs.path, inputs.config
            self.engine = Engine(inputs.fast, inputs.precise, team, self.pool)
            self._extras = [
                stack.enter_context(closing(ExtraForce(extra, f"{path}: extra[{number}]")))
                for number, extra in enumerate(config.extra)
            ]
            names = str(inputs.structure_path), f"{path}: switching.fixed"
            self.adaptive = self.prepare(inputs.structure, config.switching.fixed, *names)
            if inputs.is_audited:
                load_kernels(self.adaptive)
            self.close = stack.pop_all().close

    def prepare(
        self, structure: Structure, fixed: list[Fixed], name: str, fixed_name: str
    ) -> AdaptivePotential:
        """Set up a structure's potential and evaluate it once, which also loads every kernel."""
        held, settings = fixed_values(fixed, structure, fixed_name), self.config.switching
        kind = COMPARISONS.get(settings.nonconservative, AdaptivePotential)
        if self.inputs.only:
            held[:], kind = ONLY[self.inputs.only], AdaptivePotential
        try:
            adaptive = kind(self.engine, structure, settings, held, self.inputs.seam)
            # This comes first, so that memory never holds its arrays beside those of `switch`.
            adaptive.compute(structure.positions, structure.cell)
            switch = adaptive.switch(structure.positions, structure.cell, descriptor=True)
            gaps = measure_gaps(adaptive, switch) if self._wants_gaps(structure) else None
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if structure is self.inputs.structure and gaps is not None:
            self._auto_offsets = dict(zip(structure.elements, (-gaps).tolist(), strict=True))
        adaptive.offsets = self.offsets_of(structure.elements)
        adaptive.clock.seconds.clear()
        log_start(adaptive, gaps, self.inputs)
        self._lookouts[adaptive] = Lookout(adaptive, switch)
        return adaptive

    def unheld(self, structure: Structure, with_seam: bool = True) -> AdaptivePotential:
        """Return the potential of a test structure, with no fixed atoms and no log."""
        settings = replace_keys(
            self.config.switching, lattice_constant=self.adaptive.descriptors.lattice_constant
        )
        free, seam = np.full(len(structure.species), FREE), self.inputs.seam if with_seam else None
        adaptive = AdaptivePotential(self.engine, structure, settings, free, seam)
        adaptive.offsets = self.offsets_of(structure.elements)
        return adaptive

    def compute(
        self,
        adaptive: AdaptivePotential,
        positions: Floats,
        cell: Floats,
        descriptor: bool = False,
        atom_virials: bool = False,
    ) -> Result:
        """Evaluate a frame that is no part of a run."""
        result = adaptive.compute(positions, cell, descriptor, atom_virials)
        self.look_out(adaptive, positions, cell, result)
        return self.with_extras(adaptive, positions, cell, result)

    def look_out(
        self, adaptive: AdaptivePotential, positions: Floats, cell: Floats, result: Result
    ) -> None:
        if lookout := self._lookouts.get(adaptive):  # changed atoms have none
            lookout.see(adaptive, positions, cell, result)

    def with_extras(
        self, adaptive: AdaptivePotential, positions: Floats, cell: Floats, result: Result
    ) -> Result:
        for extra in self._extras:
            energy, forces, virial = extra.compute(positions, cell, adaptive.structure.periodic)
            result = replace(
                result,
                energy=result.energy + energy,
                forces=result.forces + forces,
                virial=result.virial + virial,
            )
            adaptive.clock.lap("extra")
        return result

    def _wants_gaps(self, structure: Structure) -> bool:
        """With a costly model they may take a minute, which a line in the log is not worth."""
        is_needed = self.config.fast.energy_offset == "auto" and structure is self.inputs.structure
        return is_needed or not self.engine.precise.is_costly

    def offsets_of(self, elements: tuple[str, ...]) -> Floats:
        """Return the offset of each species. It is the same for every structure."""
        given = self.config.fast.energy_offset
        covered = [element for element in elements if element in self.engine.fast.elements]
        if isinstance(given, str):
            given = self._auto_offsets
            for element in covered:
                if element not in given:
                    given[element] = -gap_of_solute(self.adaptive, element, self.inputs.seam)
        elif not isinstance(given, dict):
            return np.full(len(elements), given)
        if missing := [element for element in covered if element not in given]:
            raise InputError(
                f"{self.path}: fast.energy_offset is {given}, with no value for "
                f"{', '.join(missing)}. Give one for each element of the structure, 0.0 if none."
            )
        return np.array([given.get(element, 0.0) for element in elements])


def load_setup(
    path: Path, cores: int | None, only: str | None = None, make_pool: MakePool = LocalPool
) -> Setup:
    return Setup(lambda: read_inputs(path.expanduser(), only), cores, make_pool)
