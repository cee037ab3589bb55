"""What a client learns of the energy, and by which it sees that a restarted server has the same."""

import hashlib
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from apserver.method.adaptive import AdaptivePotential
from apserver.parallel.engine import Engine
from apserver.setup.loading import Setup
from apserver.switching.descriptors.custom import Custom
from apserver.switching.descriptors.novelty import Novelty
from apserver.switching.settings import Part


def fingerprints(setup: Setup, adaptive: AdaptivePotential) -> tuple[str, str]:
    """Return those of the model and of the pairs.

    They hash inputs and not results, whose last bits may differ on another CPU.
    """
    config, engine, structure = setup.config, setup.engine, adaptive.structure
    offset, seam, own = config.fast.energy_offset, setup.inputs.seam, setup.inputs.structure
    settings = (
        engine.fast.text,
        engine.precise.text,
        sorted(offset.items()) if isinstance(offset, dict) else offset,
        tuple(adaptive.limits),
        structure.elements,
        len(config.extra),
    )
    digest = hashlib.sha256(repr(settings).encode())
    descriptors, switching = adaptive.descriptors, adaptive.settings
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
                if isinstance(member, Custom | Novelty)
            ],
            (switching.lattice_name, descriptors.lattice_constant),
            (switching.aggregate, switching.step, switching.nonconservative),
        )
        digest.update(repr(more).encode())
    if config.precise.dtype != "float64":
        digest.update(config.precise.dtype.encode())
    if config.precision != "double":
        digest.update(config.precision.encode())
    arrays = [structure.species, structure.periodic, adaptive.fixed]
    if offset == "auto":
        arrays += [own.positions, own.cell]
        arrays += [] if np.array_equal(own.numbers, structure.numbers) else [own.numbers]
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    pairs = descriptors.csp.summary()[0] if descriptors.csp else "none"
    return digest.hexdigest()[:16], pairs


def model_facts(engine: Engine) -> dict[str, Any]:
    """Return what an MD code needs to set itself up."""
    covered = set(engine.fast.elements) & set(engine.precise.elements) & set(atomic_numbers)
    return {
        "elements": {symbol: atomic_masses[atomic_numbers[symbol]] for symbol in sorted(covered)},
        "masses": engine.fast.masses,
        "cutoff": float(engine.fast.reach),
    }
