"""One HTML page, with no script and nothing to fetch, from a run record."""

import base64
from datetime import UTC, datetime
from html import escape
from pathlib import Path

import numpy as np

from apserver.errors import InputError
from apserver.report import plots
from apserver.report.ipi_output import Conserved, read_conserved
from apserver.report.record import History, Record, read_record, replace_whole

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.45 system-ui, sans-serif; color: #222; background: white;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-top: 1px solid #ccc; padding-top: 1rem }
table { border-collapse: collapse }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0 }
th { font-weight: normal; color: #666; min-width: 6rem }
.ERROR, .CRITICAL { color: #b2182b }
.figures { display: grid; gap: 1.5rem; margin-top: 1rem;
           grid-template-columns: repeat(auto-fill, minmax(min(100%, 28rem), 1fr)) }
figure { margin: 0; break-inside: avoid }
figcaption { color: #555; font-size: .9rem }
img { width: 100% }
</style>
"""


def write_report(run: Path, ipi_output: Path | None, output: Path) -> None:
    if output.resolve() in [path.resolve() for path in (run, ipi_output) if path]:
        raise InputError(f"the output {output} is also an input. Choose another name for -o.")
    page = _page(run.name, read_record(run), read_conserved(ipi_output) if ipi_output else None)
    data = page.encode(errors="replace")
    try:
        if output.exists() and not output.is_file():  # a pipe or /dev/stdout
            output.write_bytes(data)
        else:
            replace_whole(output.resolve(), data)
    except OSError as error:
        raise InputError(
            f"cannot write {output}: {error.strerror}. Choose another place for -o."
        ) from None


def _page(name: str, record: Record, conserved: Conserved | None) -> str:
    facts = {
        "Configuration": record.configuration,
        "Time": f"{_date(record.started)} to {_date(record.written)} UTC",
        "Server": f"apserver {record.apserver}, {_counted(record.starts, 'start')}; "
        + ("it has ended" if record.closed else "it is still running, or was killed"),
    }
    if record.requests_left_out:
        facts["Left out"] = f"{_counted(record.requests_left_out, 'request')} of more simulations"
    simulations = [_adaptive(history) for history in record.simulations if history.spans]
    return "\n".join(
        [
            f"{_HEAD}<title>{escape(name)} · apserver</title>\n<h1>{escape(name)}</h1>",
            _table(facts),
            _warnings(record),
            _conserved(conserved) if conserved else "",
            *(simulations or ["<h2>Simulations</h2><p>No request has been answered.</p>"]),
            "</html>\n",
        ]
    )


def _warnings(record: Record) -> str:
    rows = "".join(
        f'<tr><th>{_date(each.time)}<td class="{escape(each.level)}">{escape(each.text)}'
        + (f" <b>({each.count:,} times)</b>" if each.count > 1 else "")
        for each in record.messages
    )
    body = f"<table>{rows}</table>" if rows else "<p>None.</p>"
    if record.messages_left_out:
        body += f"<p>The log has {record.messages_left_out:,} more.</p>"
    return f"<h2>Warnings and errors</h2>{body}"


def _conserved(conserved: Conserved) -> str:
    values, unit = conserved.values, conserved.unit
    facts = {"File": f"{conserved.source}, {_counted(len(values), 'line')}"}
    if not (finite := np.isfinite(values)).all():
        facts["Not finite"] = f"from {conserved.steps_label} {conserved.steps[finite.argmin()]:g}"
    figure = ""
    if (count := len(values) if finite.all() else finite.argmin()) > 1:
        values = values[:count]
        facts["First to last"] = f"{values[-1] - values[0]:+.3g} {unit}"
        facts["Range"] = f"{np.ptp(values):.3g} {unit}"
        facts["Largest jump"] = f"{np.abs(np.diff(values)).max():.3g} {unit} between two lines"
        plot = plots.conserved_quantity(conserved._replace(values=values))
        figure = _figure(plot, "Conserved quantity", "Of the whole system, as i-PI gives it.")
    return f'<h2>Conserved quantity</h2>{_table(facts)}<div class="figures">{figure}</div>'


def _adaptive(history: History) -> str:
    spans, cut = history.spans, history.latest.slice
    requests = sum(span.requests for span in spans)
    seconds = sum(sum(span.seconds.values()) for span in spans) / requests
    share = sum(span.precise_share for span in spans) / requests
    facts = {
        "Atoms": f"{history.atoms:,}",
        "Requests": f"{requests:,}",
        "Precise share": f"{share:.1%} on average, "
        f"{spans[-1].precise_share / spans[-1].requests:.1%} at the end",
        "Speed": f"{1e3 * seconds:.3g} ms a request, "
        f"{1e6 * seconds / history.atoms:.3g} µs an atom",
    }
    note = "A request is one step of one bead."
    note += f" Means over {history.stride:,}." * (history.stride > 1)
    note += " Dotted lines mark a new server." * bool(history.restarts)
    where = f"Request {history.latest.request:,}, {cut.thickness:.3g} Å thick "
    where += f"at {'xyz'[cut.normal]} = {cut.middle:.1f} Å."
    audit = []
    if history.looks:
        worst = max(history.looks, key=lambda look: look.excess)
        facts["Worst error"] = f"{worst.excess:.0%} of its tolerance, at request {worst.request:,}"
        how = "The audit compares a few atoms with the precise model."
        audit = [
            _figure(plots.force_errors(history), "Force error", how),
            _figure(
                plots.worst_errors(history),
                "Worst error",
                "Of forces, energies and stress. Above the dashed line the audit warns.",
            ),
        ]
    figures = (
        *audit,
        _figure(plots.precise_share(history), "Precise share", note),
        _figure(plots.time_by_phase(history), "Time by phase", "Rare peaks are cut off."),
        _figure(
            plots.descriptor_histogram(history),
            "Descriptor",
            "Atoms below d_lo are fast and those above d_hi precise, unless they are fixed. The "
            "last bin holds all above it.",
        ),
        _figure(plots.switching_slice(history), "Slice", where),
    )
    return (
        f"<h2>{escape(history.name)} <small>[{escape(history.id)}]</small></h2>{_table(facts)}"
        f'<div class="figures">{"".join(figures)}</div>'
    )


def _figure(svg: str, title: str, caption: str) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}"
    return (
        f'<figure><img alt="{title}" src="{source}">'
        f"<figcaption><b>{title}.</b> {escape(caption)}</figcaption></figure>"
    )


def _table(facts: dict[str, str]) -> str:
    rows = "".join(f"<tr><th>{name}<td>{escape(text)}" for name, text in facts.items())
    return f"<table>{rows}</table>"


def _date(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M:%S")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
