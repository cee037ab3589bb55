"""The figures of a report, each as the text of an SVG file."""

import io
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from apserver.report.ipi_output import Conserved
from apserver.report.record import History, RecordedFrame

BLUE, RED, GREY = "#2166ac", "#b2182b", "#666666"
MOST_POINTS = 2000
PHASES = {
    "csp": "descriptor",
    "eam": "fast model",
    "ace": "precise, beyond it",
    "gradient": "∇λ",
    "deal": "to and from the ranks",
}


def precise_share(history: History) -> str:
    axes, counts = _against_requests(history, "atoms that need the precise model")
    shares = np.array([span.precise_share for span in history.spans]) / counts
    axes.stairs(shares, _edges(counts), baseline=None, color=RED, linewidth=1.5)
    axes.set_ylim(0, 1.15 * shares.max() or 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _svg(axes)


def time_by_phase(history: History) -> str:
    axes, counts = _against_requests(history, "ms a request")
    below = np.zeros(len(counts))
    for phase in dict.fromkeys(phase for span in history.spans for phase in span.seconds):
        above = below + [1e3 * span.seconds.get(phase, 0.0) for span in history.spans] / counts
        axes.stairs(
            above, _edges(counts), baseline=below, fill=True, label=PHASES.get(phase, phase)
        )
        below = above
    # One stall, as when a worker is replaced, must not flatten the rest.
    axes.set_ylim(0, min(1.05 * below.max(), 2 * np.quantile(below, 0.9)) or 1)
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return _svg(axes)


def force_errors(history: History) -> str:
    axes, _ = _against_requests(history, "force error (meV/Å)")
    _plot_looks(axes, history, "largest_force_error", 1e3, RED, "largest")
    _plot_looks(axes, history, "bulk_force_error", 1e3, BLUE, "bulk, rms")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(0, None)
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    return _svg(axes)


def worst_errors(history: History) -> str:
    axes, _ = _against_requests(history, "worst error, as a share of its tolerance")
    _plot_looks(axes, history, "excess", 1, RED, "")
    axes.axhline(1, color=GREY, linestyle="--")
    axes.set_ylim(0, None)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _svg(axes)


def _plot_looks(
    axes: Any, history: History, name: str, scale: float, color: str, label: str
) -> None:
    points = np.array([(look.request, scale * getattr(look, name)) for look in history.looks])
    axes.plot(*points.T, ".-", color=color, linewidth=0.8, label=label, clip_on=False)


def descriptor_histogram(history: History) -> str:
    axes, latest = _new_axes("descriptor d", "atoms"), history.latest.histogram

    def draw(sample: RecordedFrame, **style: Any) -> None:
        own = sample.histogram
        edges = np.linspace(own.low, own.high, len(own.counts) + 1)
        axes.stairs(own.counts, edges, label=f"request {sample.request:,}", **style)

    draw(history.latest, fill=True, color="#bbbbbb")
    if history.first.request != history.latest.request:
        draw(history.first, color="black", linewidth=0.8)
    axes.axvline(latest.d_lo, color=BLUE, linestyle="--", label=f"d_lo = {latest.d_lo:g}")
    axes.axvline(latest.d_hi, color=RED, linestyle="--", label=f"d_hi = {latest.d_hi:g}")
    axes.set(yscale="log", ylim=(0.7, None))
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize="small")
    return _svg(axes)


def switching_slice(history: History) -> str:
    cut = history.latest.slice
    atoms, names = np.array(cut.atoms), [name for name in "xyz" if name != "xyz"[cut.normal]]
    points = atoms[:, :2]
    if np.ptp(points[:, 1]) > 1.2 * np.ptp(points[:, 0]):  # the longer side goes across the page
        points, names = points[:, ::-1], names[::-1]
    axes, size = _new_axes(*(f"{name} (Å)" for name in names)), max(1.8, 1.5 * cut.spacing)
    discs = EllipseCollection(
        size, size, 0, units="xy", offsets=points, offset_transform=axes.transData, rasterized=True
    )
    discs.set(array=atoms[:, 2], cmap="coolwarm_r", clim=(0, 1))
    axes.add_collection(discs)
    limits = np.array([points.min(axis=0) - size, points.max(axis=0) + size])
    axes.set(xlim=limits[:, 0], ylim=limits[:, 1], aspect="equal")
    axes.figure.colorbar(discs, ax=axes, label="λ: 0 is precise, 1 is fast")
    return _svg(axes)


def conserved_quantity(conserved: Conserved) -> str:
    axes = _new_axes(conserved.steps_label, f"change since the start ({conserved.unit})")
    change = conserved.values - conserved.values[0]
    # The extremes of each stretch are kept, so that no jump is thinned away.
    stretches = np.array_split(np.arange(len(change)), min(len(change), MOST_POINTS // 2))
    kept = np.unique([own[[change[own].argmin(), change[own].argmax()]] for own in stretches])
    axes.plot(conserved.steps[kept], change[kept], color=BLUE, linewidth=1)
    return _svg(axes)


def _new_axes(across: str, up: str) -> Any:
    axes = Figure(figsize=(6.0, 3.6), layout="constrained").subplots()
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(up, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _against_requests(history: History, label: str) -> tuple[Any, Any]:
    axes, counts = _new_axes("request", label), np.array([s.requests for s in history.spans])
    axes.set_xlim(0, counts.sum())
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for restart in history.restarts:
        axes.axvline(restart, color=GREY, linestyle=":", zorder=3)
    return axes, counts


def _edges(counts: Any) -> Any:
    return np.concatenate([[0], np.cumsum(counts)])


def _svg(axes: Any) -> str:
    text = io.StringIO()
    axes.figure.savefig(text, format="svg", dpi=160, metadata={"Date": None})
    return text.getvalue()
