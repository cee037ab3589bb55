"""Processor time of SevenNet-0 on one core: through apserver, and through its own calculator."""

import resource
import time
from pathlib import Path

import numpy as np
import torch
from ase import Atoms
from ase.build import bulk

from apserver.formats.structure import Structure
from apserver.models.networks.libraries import quietly
from apserver.models.options import ModelOptions
from apserver.models.registry import find_model
from apserver.parallel.probe import Probe
from apserver.runtime.process import keep_freed_memory
from apserver.runtime.team import Team


def seconds(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def structure_of(atoms):
    atoms.rattle(0.05)
    return Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)


def main():
    keep_freed_memory()
    torch.set_num_threads(1)
    small = bulk("Cu", a=3.63, cubic=True) * (2, 2, 3)
    cell = Atoms("Cu2", [(0, 0, 0), (1.2835, 1.815, 1.2835)], cell=(2.567, 3.63, 2.567), pbc=True)
    sheet = cell * (270, 190, 1)
    disc = np.linalg.norm((sheet.positions - sheet.positions.mean(axis=0))[:, :2], axis=1) < 15
    crystal, thin, forces = structure_of(small), structure_of(sheet), {}
    for dtype in "float64", "float32":
        model = find_model("7net-0", Path(__file__), "model", options=ModelOptions(dtype=dtype))
        probe = Probe(model, ["Cu"], Team())
        forces[dtype] = probe(crystal).forces
        whole = seconds(lambda probe=probe: probe(crystal), 3) / len(small)
        part = seconds(lambda probe=probe: probe(thin, 1.0 * disc), 1)
        print(f"{dtype}: {1e3 * whole:.1f} ms an atom; {disc.sum()} of {len(sheet)}: {part:.1f} s")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    with quietly():
        from sevenn.calculator import SevenNetCalculator

        small.calc = SevenNetCalculator("7net-0")
        own = seconds(lambda: small.calc.calculate(small), 4) / len(small)
    print(f"SevenNet's calculator, float32: {1e3 * own:.1f} ms an atom")
    for dtype, found in forces.items():
        print(f"{dtype} differs from it by {np.abs(found - small.get_forces()).max():.1e} eV/Å")


if __name__ == "__main__":
    main()
