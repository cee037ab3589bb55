"""The gain of default set-ups over the precise model alone, on structures that people run.

Usage: gains.py FOLDER [WORKLOAD ...] [--peer LMP]

FOLDER is the output of `python benchmarks/studies --published Cu W Al-Li Ti-O Cu-film`. LMP is a
LAMMPS that has `pair_style pace`. Each structure is warmed, and then timed on one core: the mix and
the precise model in turn, five times. The audit is off.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from harness import (
    interleaved,
    lammps_step,
    potentials_of,
    structure_of,
    use_one_core,
    with_structure,
)
from respa import two_grains

import apserver
from apserver.workflows.bulk.dynamics import SETTLING, thermal_frames

SCREW = Path(__file__).parents[1] / "examples/dislocation/screw.py"
MOST_FOR_PEER = 20_000  # atoms; for more, it is timed on the calibration's own structure

Builder = Callable[[Path], AbstractContextManager[Path]]  # from a calibration to a workload


def warmed(config: Path, kelvin: float, steps: int = 150) -> Atoms:
    with apserver.load(config, cores=1) as potential:

        def forces_of(frame: Atoms) -> np.ndarray:
            return potential.compute(frame.positions, frame.cell, descriptor=False).forces

        start, random = potential._system.structure, np.random.default_rng(0)
        frames = thermal_frames(forces_of, start, kelvin, random, stride=steps - SETTLING)
        next(frames)
        last = next(frames)
    return Atoms(last.numbers, last.positions, cell=last.cell, pbc=last.periodic)


def warm(build: Callable[[], Atoms] | None = None, kelvin: float = 300) -> Builder:
    """Without `build`, it is the structure that was calibrated on."""

    @contextmanager
    def workload(config: Path) -> Iterator[Path]:
        with with_structure(config, build() if build else structure_of(config)) as cold:
            atoms = warmed(cold, kelvin)
        with with_structure(config, atoms) as ready:
            yield ready

    return workload


@contextmanager
def screw(config: Path, options: str = "") -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, SCREW, config.parent, folder := Path(scratch, "screw")]
        subprocess.run(
            [*command, "--periods", "10", *options.split()], check=True, capture_output=True
        )
        yield folder / config.name


def cubes(element: str, constant: float, count: int) -> Callable[[], Atoms]:
    return lambda: bulk(element, a=constant, cubic=True) * count


WORKLOADS: dict[str, tuple[str, Builder]] = {
    "cu-crystal": ("Cu", warm(cubes("Cu", 3.645, 16))),
    "cu-screw": ("Cu", partial(screw, options="--split --warm-up 200")),
    "cu-film": ("Cu-film", warm()),
    "cu-grains": ("Cu", warm(two_grains)),
    "cu-melt": ("Cu", warm(cubes("Cu", 3.785, 12), 2000)),
    "w-crystal": ("W", warm(cubes("W", 3.1892, 20))),
    "w-screw": ("W", screw),
    "w-hot": ("W", warm(cubes("W", 3.1892, 16), 2500)),
    "al-li": ("Al-Li", warm()),
    "ti-o": ("Ti-O", warm()),
}


def measure(name: str, folder: Path, peer: str | None) -> None:
    material, workload = WORKLOADS[name]
    with workload(calibration := folder / material / "apserver.toml") as config:
        atoms = structure_of(config)
        config.write_text(config.read_text() + '\n[audit]\nmode = "off"\n')
        with (
            apserver.load(config, cores=1) as mixed,
            apserver.load(config, cores=1, only="precise") as precise,
        ):
            steps = [
                partial(each.compute, atoms.positions, atoms.cell, descriptor=False)
                for each in (mixed, precise)
            ]
            times = 1e6 * interleaved(steps, 6)[1:] / len(atoms)
            share = np.mean(steps[0]().switching < 1)
    ours, alone = np.median(times, axis=0)
    line = f"{name:11}{len(atoms):7} atoms, {share:6.1%} precise: {ours:5.2f} µs for {alone:5.2f}"
    line += f", a gain of {np.median(times[:, 1] / times[:, 0]):.2f}"
    if peer:
        sample = atoms if len(atoms) <= MOST_FOR_PEER else warmed(calibration, 300)
        theirs = (
            1e6 * lammps_step(peer, sample, "pace", potentials_of(calibration)[1], 1) / len(sample)
        )
        line += f"; pair_style pace {theirs:.0f} µs, a gain of {theirs / ours:.0f}"
    print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--peer")
    options = parser.parse_args()
    logging.getLogger("apserver").setLevel(logging.ERROR)
    use_one_core()
    for each in options.workloads:
        measure(each, options.folder.resolve(), options.peer)
