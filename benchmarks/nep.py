"""Time a NEP on one core, beside calorine, in a warm random bcc alloy."""

import argparse
import statistics
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from ase.build import bulk
from calorine.calculators import CPUNEP
from threadpoolctl import threadpool_limits

from apserver.formats.structure import Structure
from apserver.models.registry import read_model
from apserver.parallel.probe import Probe
from apserver.runtime.team import Team


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="such as UNEP-v1")
    parser.add_argument("--elements", nargs="+", default=["Mo", "Ta", "V", "W"])
    parser.add_argument("--constant", type=float, default=3.17, help="of the lattice, in Å")
    parser.add_argument("--cells", type=int, default=14)
    options, random = parser.parse_args(), np.random.default_rng(0)
    atoms = bulk("W", "bcc", options.constant, cubic=True) * options.cells
    atoms.symbols = random.choice(options.elements, len(atoms))
    atoms.rattle(0.06)
    structure = Structure.of(atoms.numbers, atoms.positions, atoms.cell[:], atoms.pbc)
    model, calculator = read_model([options.file], "precise"), CPUNEP(str(options.file))

    def of_calorine() -> np.ndarray:
        calculator.calculate(atoms, ["forces"], ["positions"])
        return calculator.results["forces"]

    with closing(Team()) as team, threadpool_limits(1):
        steps = {"calorine": of_calorine}
        for name, own in ("double", model), ("mixed", model.in_mixed_precision()):
            steps[name] = partial(forces_of, Probe(own, structure.elements, team), structure)
        errors = {name: np.abs(step() - of_calorine()).max() for name, step in steps.items()}
        seconds: dict[str, list[float]] = {name: [] for name in steps}
        for _ in range(7):  # in turn, so that a busy machine slows all alike
            for name, step in steps.items():
                start = time.perf_counter()
                step()
                seconds[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    for name, median in medians.items():
        print(
            f"{name:9} {1e6 * median / len(atoms):6.1f} µs an atom, "
            f"{medians['calorine'] / median:4.1f} times as fast, off by {errors[name]:.0e} eV/Å"
        )


def forces_of(probe: Probe, structure: Structure) -> np.ndarray:
    return probe(structure).forces


if __name__ == "__main__":
    main()
