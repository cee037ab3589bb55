"""Whether a fast model holds the crystal together when it is hot."""

from itertools import islice

import numpy as np

from apserver.formats.structure import Structure
from apserver.geometry.bonds import find_bonds
from apserver.geometry.crystals import Cubic, find_bulk
from apserver.parallel.probe import Probe
from apserver.workflows.bulk.dynamics import UnstableError, thermal_frames
from apserver.workflows.calibrate.paper.sampling import Sample

STRIDE, FRAMES = 200, 3  # some 3 ps for copper
CLOSEST = 0.8  # of the shortest bond that the precise model allowed
KEPT = 0.5  # of the precise model's share of atoms in perfect crystal


def crystalline_share(frame: Structure, lattice: Cubic) -> float:
    bulk = find_bulk(frame, lattice)
    return 0.0 if bulk is None else len(bulk.atoms) / len(frame.species)


def is_stable(
    fast: Probe,
    sites: Structure,
    lattice: Cubic,
    precise: list[Sample],
    temperature: float,
    random: np.random.Generator,
) -> bool:
    """It may lose the crystal only where `precise`, at the same temperature, has lost it too."""
    run = thermal_frames(lambda frame: fast(frame).forces, sites, temperature, random, STRIDE)
    try:
        frames = list(islice(run, FRAMES + 1))
    except UnstableError:
        return False
    reach, known = (
        2 * np.cbrt(np.linalg.det(sites.cell) / len(sites.species)),
        [s.structure for s in precise],
    )
    shortest, allowed = (
        min(find_bonds(f, reach).lengths.min() for f in own) for own in (frames, known)
    )
    kept = min(crystalline_share(frame, lattice) for frame in known)
    return bool(
        shortest > CLOSEST * allowed
        and (kept < 0.8 or crystalline_share(frames[-1], lattice) >= KEPT * kept)
    )
