"""One figure of a calibration."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from apserver.accuracy.frames import WholeFrame
from apserver.models.contract import Model
from apserver.models.eam.model import EamModel
from apserver.models.eam.tables import EamFile
from apserver.runtime.arrays import Floats
from apserver.switching.settings import Switching

LAYER = 1.0  # Å, the bins across the slab
LABELS = "as set up", "without the seam term"


class Plotted(NamedTuple):
    """All but `fast` and `switching` come from frames that were not fitted."""

    fast: Model
    switching: Switching
    precise_forces: Floats
    fast_forces: Floats
    gaps: Floats  # (1 or 2, atoms) eV; the first of two is without the seam term
    heights: Floats  # (slab atoms,) Å
    slabs: list[WholeFrame]  # as set up, and then without any seam term


def plot(data: Plotted, path: Path) -> None:
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    grid = figure.subplots(2, 3 if isinstance(data.fast, EamModel) else 2)
    panels = _forces, _gaps, _slab, _descriptor
    for axes, draw in zip(grid[:, :2].flat, panels, strict=True):
        draw(axes, data)
    if isinstance(data.fast, EamModel):
        _pair_term(grid[0, 2], data.fast.file)
        _density(grid[1, 2], data.fast.file)
    figure.savefig(path, dpi=100, metadata={"Software": None})


def _forces(axes: Any, data: Plotted) -> None:
    axes.plot(
        data.precise_forces.ravel(),
        1e3 * (data.fast_forces - data.precise_forces).ravel(),
        ".",
        ms=2,
    )
    axes.set(title="Bulk forces", xlabel="precise (eV/Å)", ylabel="fast − precise (meV/Å)")


def _radial(axes: Any, file: EamFile, tables: Floats, ordered: bool) -> None:
    r = file.distance_step * np.arange(tables.shape[-1])
    shown = (r > 1.9) & (r <= file.cutoff)
    for a, b in np.ndindex(tables.shape[:2]):
        if ordered or a >= b:
            label = (
                f"{file.elements[b]} to {file.elements[a]}"
                if ordered
                else f"{file.elements[a]}–{file.elements[b]}"
            )
            axes.plot(
                r[shown], (tables[a, b] / (1 if ordered else np.maximum(r, 1)))[shown], label=label
            )
    axes.axhline(0, color="0.7", lw=0.8)
    axes.legend(fontsize="small")


def _pair_term(axes: Any, file: EamFile) -> None:
    _radial(axes, file, file.pair, ordered=False)
    low, high = axes.get_ylim()
    axes.set(
        title="Fast model: pair term",
        xlabel="r (Å)",
        ylabel="φ (eV)",
        ylim=(low, min(high, max(1, -low))),
    )


def _density(axes: Any, file: EamFile) -> None:
    _radial(axes, file, file.density, ordered=True)
    axes.set(title="Fast model: density", xlabel="r (Å)", ylabel="ρ")


def _gaps(axes: Any, data: Plotted) -> None:
    bins = np.histogram_bin_edges(1e3 * data.gaps, 120)
    for gaps, label in zip(data.gaps[::-1], LABELS, strict=False):
        axes.hist(1e3 * gaps, bins, histtype="step", label=label)
    axes.set(title="Energy gap by atom", xlabel="fast − precise (meV)", ylabel="atoms")
    axes.legend(fontsize="small")


def _slab(axes: Any, data: Plotted) -> None:
    edges = np.sort(data.heights)
    starts = np.concatenate([[-np.inf], edges[1:][np.diff(edges) > 0.5 * LAYER]])
    layers = np.searchsorted(starts, data.heights, "right") - 1

    def by_layer(values: Floats) -> Floats:
        return np.bincount(layers, values) / np.bincount(layers)

    heights = by_layer(data.heights)
    for own, label in zip(data.slabs, LABELS, strict=False):
        axes.plot(
            heights, 1e3 * np.sqrt(by_layer(np.mean(own.errors**2, axis=1))), ".-", label=label
        )
    axes.set(title="Test slab", xlabel="height (Å)", ylabel="force error (meV/Å)")
    axes.legend(fontsize="small", loc="upper center")
    right = axes.twinx()
    right.fill_between(
        heights, 1 - by_layer(data.slabs[0].result.switching), color="0.5", alpha=0.15
    )
    right.set(ylabel="precise weight 1 − λ (shaded)", ylim=(0, 1))


def _descriptor(axes: Any, data: Plotted) -> None:
    switching = data.switching
    top = 2 * switching.d_hi
    axes.hist(
        np.minimum(data.slabs[0].result.descriptor, top), 80, range=(0, top), log=True, color="0.5"
    )
    for value, label, colour in ((switching.d_lo, "d_lo", "C2"), (switching.d_hi, "d_hi", "C3")):
        axes.axvline(value, color=colour, label=label)
    axes.set(
        title="Test slab: descriptor", xlabel="d (the last bin has all beyond)", ylabel="atoms"
    )
    axes.legend(fontsize="small")
