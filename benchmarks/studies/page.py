"""The studies' results as a page of tables, and as a plot."""

from pathlib import Path

import numpy as np
from limits import Figure, Result
from materials import SOURCES, Group
from matplotlib.figure import Figure as Canvas

Results = dict[str, dict[str, Result]]  # by material and by figure

INTRODUCTION = """# Validation

This page is what `python benchmarks/studies{options}` prints. Each material was calibrated
with the seed {seed}, and at {kelvin:g} K unless its name says otherwise. Each study then ran with
that default set-up, and with the precise model alone.

Of the {count} figures that have a limit, {held} are within it. The tables have apserver's value,
and the precise model's in brackets. **A miss is in bold.** Where a study has several sites,
phases or loads, the worst stands for all. A cell is empty if its study does not suit the material
or was not run. The gain is as `calibrate` timed it on the structure.

The vacancy, its barrier, slip, the phonons and melting are the probes of `apserver check`, which
relax only briefly. The calibration fits to most of those, so the other studies are the harder test.

![Each error as a share of its limit](figures/validation.png)
"""
RERUN = """## Running the studies

```sh
python benchmarks/studies                                  # the copper of the lammps wheel
python benchmarks/studies mine.extxyz --precise mine.yace  # your own crystal, with an ACE or a NEP
python benchmarks/studies --published --potentials FOLDER  # this page
```

The calibrations, the page and its plot go to `studies/`, and a second call goes on from what is
there. A material takes a few minutes on one core. Another `--seed` or another CPU gives another
fit, which may carry a figure near its limit across it.

| Save in FOLDER as | For | Authors | Source on GitHub |
|---|---|---|---|
"""


def page_of(groups: list[Group], results: Results, options: str, seed: int) -> str:
    judged = [r for own in results.values() for r in own.values() if r.excess is not None]
    held, kelvin = sum(not each.is_miss for each in judged), groups[0].materials[0].kelvin
    keys = {"options": options, "kelvin": kelvin, "seed": seed, "count": len(judged), "held": held}
    parts = [INTRODUCTION.format(**keys), *(_section(group, results) for group in groups)]
    sources = ""
    for potential, (authors, place) in SOURCES.items():
        if users := [m.name for g in groups for m in g.materials if m.potential == potential]:
            sources += _row(f"`{potential}`", ", ".join(users), authors, place)
    return "\n".join(parts + [RERUN + sources] * bool(sources))


def _section(group: Group, results: Results) -> str:
    names = [material.name for material in group.materials]
    text = f"## {group.title}\n\n{group.remark}\n\n" + _row("", "Limit", *names)
    text += "|---" * (2 + len(names)) + "|\n"
    for figure in Figure:
        if any(found := [results[name].get(figure.name) for name in names]):
            text += _row(figure.title, figure.allowed, *map(_cell, found))
    return text


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n"


def _cell(result: Result | None) -> str:
    if result is None:
        return ""
    form = f"z.{Figure[result.figure].decimals}f"
    text = f"{result.ours:{form}}" if np.isfinite(result.ours) else "failed"
    text += "" if result.precise is None else f" ({result.precise:{form}})"
    return (f"**{text}**" if result.is_miss else text).replace("-", "−")


def plot(results: Results, path: Path) -> None:
    """One row for each figure, and one dot for each material. The misses are named."""
    excesses = {
        figure: {name: own[figure.name] for name, own in results.items() if figure.name in own}
        for figure in Figure
        if figure.limit and any(figure.name in own for own in results.values())
    }
    canvas = Canvas(figsize=(9, 1.2 + 0.3 * len(excesses)), layout="constrained")
    axes = canvas.subplots()
    for row, own in enumerate(excesses.values()):
        places = np.nan_to_num([each.excess for each in own.values()], nan=10).clip(0.01, 10)
        colours = ["C3" if each.is_miss else "C0" for each in own.values()]
        axes.scatter(places, np.full(len(own), row), c=colours, s=18, alpha=0.7)
        misses = sorted((each.excess, name) for name, each in own.items() if each.is_miss)
        names = ", ".join(name for _, name in misses)
        axes.text(
            1.02,
            row,
            names,
            transform=axes.get_yaxis_transform(),
            va="center",
            size=8,
            c="C3",
            parse_math=False,
        )
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set_yticks(range(len(excesses)), [each.title.rpartition(",")[0] for each in excesses])
    axes.set(xscale="log", xlim=(0.008, 12), ylim=(len(excesses) - 0.5, -0.5))
    axes.set_xlabel("Error over its limit, kept between 0.01 and 10")
    axes.grid(axis="y", alpha=0.3)
    path.parent.mkdir(exist_ok=True)
    canvas.savefig(path, dpi=100)
