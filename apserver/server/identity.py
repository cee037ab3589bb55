"""What a client learns of the energy, and by which it sees that a restarted server has the same."""

import hashlib
from typing import Any

import msgspec
import numpy as np
from ase.data import atomic_masses, atomic_numbers

from apserver.parallel.engine import Engine
from apserver.setup.system import System
from apserver.switching.aggregates.kinds import thresholds_of
from apserver.switching.descriptors.custom import CustomDescriptor
from apserver.switching.descriptors.novelty import Novelty
from apserver.switching.fixed import entries_by_place, followed_values
from apserver.switching.settings import Part


def fingerprints(system: System) -> tuple[str, str]:
    """Return those of the model and of the pairs.

    They hash inputs and not results, whose last bits may differ on another CPU.
    """
    setup, structure, reference = system.setup, system.structure, system.run.reference
    config, engine, switching = setup.config, setup.engine, reference.settings
    offset, seam, own = config.fast.energy_offset, setup.inputs.seam, setup.inputs.structure
    settings = (
        engine.fast.text,
        engine.precise.text,
        sorted(offset.items()) if isinstance(offset, dict) else offset,
        tuple(thresholds_of(switching)),
        structure.elements,
        len(config.extra),
    )
    digest = hashlib.sha256(repr(settings).encode())
    descriptors = system.mixture.descriptors
    if seam or descriptors.parts != [Part("csp")] or switching.g_hi or switching.nonconservative:
        more = (
            seam and seam.text,
            [
                (part.name.rpartition(":")[2], part.scale, part.reference, part.symbols)
                for part in descriptors.parts
            ],
            [
                member.source
                for member in descriptors.members
                if isinstance(member, CustomDescriptor | Novelty)
            ],
            (switching.lattice_name, switching.lattice_constant),
            (switching.aggregate, switching.step, switching.nonconservative),
        )
        digest.update(repr(more).encode())
    if switching.disorder:
        digest.update(repr(msgspec.structs.astuple(switching.disorder)).encode())
    if config.precise.dtype != "float64":
        digest.update(config.precise.dtype.encode())
    if config.precision != "double":
        digest.update(config.precision.encode())
    by_place = entries_by_place(reference.entries, structure, np.arange(len(structure.species)))
    fixed = followed_values(reference.entries, by_place, structure.numbers)
    if setup.inputs.held_at is not None:
        fixed[:] = setup.inputs.held_at
    elif setup.inputs.only:
        digest.update(setup.inputs.only.encode())
    arrays = [structure.species, structure.periodic, fixed]
    if offset == "auto":
        arrays += [own.positions, own.cell]
        arrays += [] if np.array_equal(own.numbers, structure.numbers) else [own.numbers]
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16], reference.pairs_summary[0]


def model_facts(engine: Engine) -> dict[str, Any]:
    """Return what an MD code needs to set itself up."""
    covered = set(engine.fast.elements) & set(engine.precise.elements) & set(atomic_numbers)
    return {
        "elements": {symbol: atomic_masses[atomic_numbers[symbol]] for symbol in sorted(covered)},
        "masses": engine.fast.masses,
        "cutoff": float(engine.fast.reach),
    }
