"""Error against cost for copper, of five models that a user of SevenNet-0 could take.

Usage: choice.py FOLDER UNEP. FOLDER is where examples/network/run.sh has run, and UNEP is the file
of UNEP-v1. It prints a table and writes choice.png, in some ten minutes on one core.

Each model relaxes a vacancy, its saddle, a stacking fault and the (111) surface, at its own lattice
constant. Its cost is that of a step of the warm screw in 100,000 atoms. Only the network alone is
timed on a small crystal.
"""

import logging
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from planes import find_fault, find_surface, per_area
from subject import Crystal, Model, Subject

from apserver.formats.structure import Structure, read_structure
from apserver.formats.text import wheel_potentials
from apserver.models.registry import read_model
from apserver.parallel.probe import Probe
from apserver.runtime.arrays import Floats
from apserver.setup.loading import load_system
from apserver.workflows.bulk.defects import answer_of
from apserver.workflows.bulk.jump import Jump

FIGURES = {"Vacancy's barrier, eV": 3, "Stacking fault, mJ/m²": 1, "(111) surface, mJ/m²": 0}
NETWORK = "SevenNet-0 alone"


class Choice(NamedTuple):
    """What one model gives and costs."""

    figures: Floats
    cost: float  # µs an atom and step


def figures_of(crystal: Crystal, guide: Model) -> Floats:
    """Return (models, figures). `guide` is a cheap model that finds the defects."""
    crystal.small_force = 4e-3
    jump = Jump(crystal.block(1400), guide, crystal.nearest)
    vacancy, saddle = map(crystal.energies, jump.frames[1:], jump.held[1:])
    (fault, _), slab = find_fault(crystal, guide), find_surface(crystal, guide).cut
    planar = per_area(crystal.formation(fault), fault), per_area(crystal.formation(slab), slab) / 2
    return np.column_stack([saddle - vacancy, *planar])


def cost_of(model: Model, frame: Structure) -> float:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        model(frame)
        seconds.append(time.perf_counter() - start)
    return 1e6 * float(np.median(seconds)) / len(frame.species)


def measure(folder: Path, unep: Path) -> dict[str, Choice]:
    screw = read_structure(folder / "screw/structure.extxyz")
    with closing(load_system(folder / "screw/apserver.toml", 1)) as system:
        mixed_cost = cost_of(partial(answer_of, system.mixture), screw)
    with closing(load_system(folder / "calibrated/apserver.toml", 1)) as system:
        subject, engine = Subject(system, folder / "calibrated"), system.setup.engine
        fast, cells = Probe(engine.fast, screw.elements, engine.team), subject.cells
        costs = {
            "The fast model alone": cost_of(fast, screw),
            "The mix": mixed_cost,
            NETWORK: cost_of(subject.precise, subject.block(256)),
        }
        found = {}
        others = {"UNEP-v1": unep, "Mishin's EAM": wheel_potentials() / "Cu_mishin1.eam.alloy"}
        for name, path in others.items():
            model = Probe(read_model([path], "precise"), screw.elements, engine.team)
            crystal = Crystal(cells.relaxed(model, subject.random), lambda _, own=model: [own])
            found[name] = Choice(figures_of(crystal, model)[0], cost_of(model, screw))
        figures = figures_of(Crystal(cells, lambda f: [fast, *subject.models_for(f)]), fast)
    return found | {
        name: Choice(own, costs[name]) for name, own in zip(costs, figures, strict=True)
    }


def plot(found: dict[str, Choice], path: Path) -> None:
    canvas = Figure(figsize=(10, 3.6), layout="constrained")
    for k, (axes, title) in enumerate(zip(canvas.subplots(1, 3), FIGURES, strict=True)):
        for (name, own), marker in zip(found.items(), "sDv*o", strict=True):
            error = abs(own.figures[k] - found[NETWORK].figures[k])
            axes.plot(own.cost, error, marker, markersize=13 if marker == "*" else 8, label=name)
        axes.set(xscale="log", xlabel="µs an atom and step", title=title)
        axes.set_ylabel("" if k else "Difference from SevenNet-0")
        axes.grid(alpha=0.3)
    canvas.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    canvas.savefig(path, dpi=100)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    logging.getLogger("apserver").setLevel(logging.ERROR)
    choices = measure(*map(Path, sys.argv[1:]))
    print("| | µs an atom |", " | ".join(FIGURES), "|\n" + "|---" * 5 + "|")
    for name, choice in choices.items():
        cells = (f"{x:.{n}f}" for x, n in zip(choice.figures, FIGURES.values(), strict=True))
        print(f"| {name} | {choice.cost:.2f} |", " | ".join(cells), "|")
    plot(choices, Path("choice.png"))
