"""Fingerprints by which a client sees that a restarted server has the same energy."""

import hashlib

import numpy as np

from apserver.adaptive import Simulation
from apserver.loading import Setup


def fingerprints(setup: Setup, simulation: Simulation) -> tuple[str, str]:
    """Return those of the model and of the pairs.

    They hash inputs and not results, whose last bits may differ on another CPU.
    """
    config, engine, structure = setup.config, setup.engine, simulation.structure
    offset = config.fast.energy_offset
    settings = (
        engine.fast_file.text,
        engine.precise_file.text,
        sorted(offset.items()) if isinstance(offset, dict) else offset,
        tuple(simulation.limits),
        structure.elements,
        len(config.extra),
    )
    digest = hashlib.sha256(repr(settings).encode())
    arrays = [structure.species, structure.periodic, simulation.fixed]
    if offset == "auto":
        arrays += [structure.positions, structure.cell]
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16], simulation.pairs.fingerprint()
