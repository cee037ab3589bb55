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
from apserver.setup.audit.search import Search
from apserver.setup.config import Fixed
from apserver.setup.defects import census_warnings
from apserver.setup.inputs import ONLY, Inputs, read_inputs
from apserver.setup.lookout import Judge, Lookout
from apserver.setup.startup import log_start
from apserver.switching.fixed import FREE, fixed_values


class Setup:
    """A loaded configuration: its engine, and the potential of its own structure."""

    _judge: Judge = staticmethod(census_warnings)

    def __init__(
        self, read: Callable[[], Inputs], cores: int | None, make_pool: MakePool = LocalPool
    ) -> None:
        """The workers start while `read` reads the files."""
        with ExitStack() as stack:
            team = stack.enter_context(closing(Team(checked_cores(cores))))
            self.pool = pool = stack.enter_context(closing(make_pool(team.size, team)))
            inputs = read()
            self._load(stack, inputs, Engine(inputs.fast, inputs.precise, team, pool))

    def _load(self, stack: ExitStack, inputs: Inputs, engine: Engine) -> None:
        self._lookouts: WeakKeyDictionary[AdaptivePotential, Lookout] = WeakKeyDictionary()
        self._auto_offsets: dict[str, float] = {}
        self.inputs, self.engine = inputs, engine
        self.path, self.config = path, config = inputs.path, inputs.config
        self._extras = [
            stack.enter_context(closing(ExtraForce(extra, f"{path}: extra[{number}]")))
            for number, extra in enumerate(config.extra)
        ]
        names = str(inputs.structure_path), f"{path}: switching.fixed"
        self.adaptive = self.prepare(inputs.structure, config.switching.fixed, *names)
        if inputs.is_audited:
            self.new_search().load_kernels(self.adaptive)
        self.close = stack.pop_all().close

    def prepare(
        self, structure: Structure, fixed: list[Fixed], name: str, fixed_name: str
    ) -> AdaptivePotential:
        """Set up a structure's potential and evaluate it once, which also loads every kernel."""
        held = fixed_values(fixed, structure, fixed_name)
        if self.inputs.only:
            held[:] = ONLY[self.inputs.only]
        try:
            adaptive = self._potential_of(structure, held)
            result = adaptive.compute(structure.positions, structure.cell, descriptor=True)
            gaps = (
                measure_gaps(adaptive, result.descriptor) if self._wants_gaps(structure) else None
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if structure is self.inputs.structure and gaps is not None:
            self._auto_offsets = dict(zip(structure.elements, (-gaps).tolist(), strict=True))
        adaptive.offsets = self.offsets_of(structure.elements)
        adaptive.clock.seconds.clear()
        log_start(adaptive, gaps, self.inputs)
        self._lookouts[adaptive] = Lookout(adaptive, result, self._judge)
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

    def new_search(self) -> Search:
        """Return the part of an audit that works on the atoms."""
        return Search()

    def _potential_of(self, structure: Structure, held: Floats) -> AdaptivePotential:
        settings = self.config.switching
        kind = COMPARISONS.get(
            None if self.inputs.only else settings.nonconservative, AdaptivePotential
        )
        return kind(self.engine, structure, settings, held, self.inputs.seam)

    def _wants_gaps(self, structure: Structure) -> bool:
        """With a costly model they may take a minute, which a line in the log is not worth."""
        is_needed = self.config.fast.energy_offset == "auto" and structure is self.inputs.structure
        return is_needed or not self.engine.precise.is_costly

    def offsets_of(self, elements: tuple[str, ...]) -> Floats:
        """Return the offset of each species. It is the same for every structure."""
        if isinstance(self.config.fast.energy_offset, str):
            for element in set(elements) & set(self.engine.fast.elements) - set(self._auto_offsets):
                self._auto_offsets[element] = -gap_of_solute(self.adaptive, element)
            return np.array([self._auto_offsets.get(element, 0.0) for element in elements])
        return given_offsets(self.inputs, elements)


def given_offsets(inputs: Inputs, elements: tuple[str, ...]) -> Floats:
    """Return the offset of each species, where the configuration has numbers."""
    if not isinstance(given := inputs.config.fast.energy_offset, dict):
        return np.full(len(elements), given)
    covered = [element for element in elements if element in inputs.fast.elements]
    if missing := [element for element in covered if element not in given]:
        raise InputError(
            f"{inputs.path}: fast.energy_offset is {given}, with no value for "
            f"{', '.join(missing)}. Give one for each element of the structure, 0.0 if none."
        )
    return np.array([given.get(element, 0.0) for element in elements])


def load_setup(
    path: Path, cores: int | None, only: str | None = None, make_pool: MakePool = LocalPool
) -> Setup:
    return Setup(lambda: read_inputs(path.expanduser(), only), cores, make_pool)
