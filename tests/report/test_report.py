"""The run record of `serve --record`, and the page that is made from it."""

import json
import logging
import os
import re
import shutil
import subprocess
from html import unescape
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from support.ipi import CONSERVED, HARTREE, ffsocket, run_ipi
from support.processes import unique_name, wait_until, zmq_server
from support.systems import copper, rattled, slab, stored, write_config

from apserver import InputError
from apserver.cli.report import report
from apserver.report.ipi_output import read_conserved
from apserver.report.record import MOST_SPANS, History, Span, read_record
from apserver.report.sampling import GRID, histogram_of, slice_of
from apserver.server.recorder import MOST_MESSAGES, MOST_SIMULATIONS, Recorder
from apserver.server.session import Session
from apserver_clients import Client, ServerError

NAME = '<img src=x onerror="a()"> & $\\frac$'
BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)


@pytest.fixture(scope="module")
def run(tmp_path_factory, slab_potential):
    """A server does 21 requests of i-PI and is killed. The next does 11, and 4 of a client."""
    folder, name = tmp_path_factory.mktemp("run"), unique_name()
    config, path = write_config(folder, slab()), folder / "run.json"
    options, atoms = ("--ipi", f"unix:{name}", "--record", path, "--cores", 1), stored(config)
    with zmq_server(config, *options) as server:
        table = run_ipi(folder, ffsocket(name), steps=20)
        wait_until(lambda: [each.requests for each in read_record(path).simulations] == [21])
        server.kill()
    killed = read_record(path)
    with zmq_server(config, *options) as server, Client(server.endpoint) as client:
        run_ipi(folder, ffsocket(name), "more", steps=10)
        client.open(name=NAME)
        moves = [rattled(atoms, 0.03 * seed, seed).positions for seed in range(4)]
        results = [client.compute(x, atoms.cell, want=["switching", "descriptor"]) for x in moves]
        with pytest.raises(ServerError):
            client.compute(atoms.positions[:1], atoms.cell)
        status = client.status()
    return SimpleNamespace(
        folder=folder,
        config=config,
        path=path,
        table=table,
        killed=killed,
        moves=moves,
        results=results,
        status=status,
    )


@pytest.mark.slow
def test_the_record_survives_a_kill_and_the_next_server_goes_on(run):
    record = read_record(run.path)
    assert (run.killed.closed, record.closed, record.starts) == (False, True, 2)
    assert (record.simulations[0].requests, record.simulations[0].restarts) == (32, [21])
    assert not list(run.folder.glob(".run.json*"))


@pytest.mark.slow
def test_the_record_has_what_the_client_got(run):
    history, last = read_record(run.path).simulations[1], run.results[-1]
    shares = [np.mean(result.switching < 1) for result in run.results]
    assert [span.precise_share for span in history.spans] == shares
    for phase, seconds in run.status["simulations"][1]["phase_seconds"].items():
        assert sum(span.seconds[phase] for span in history.spans) == pytest.approx(seconds)
    histogram = history.latest.histogram
    assert (history.latest.request, histogram.d_lo, histogram.d_hi) == (4, 0.7, 3.0)
    edges = np.linspace(histogram.low, histogram.high, len(histogram.counts) + 1)[1:-1]
    below = [(last.descriptor < edge).sum() for edge in edges]
    assert np.cumsum(histogram.counts).tolist() == [*below, 252]
    cut = history.latest.slice
    assert cut.normal != 2  # it crosses both surfaces
    for _, z, switching in cut.atoms:
        near = np.abs(run.moves[-1][:, 2] - z) < 0.006
        assert np.abs(last.switching[near] - switching).min() < 6e-4


@pytest.mark.skipif(not BROWSER, reason="needs chromium")
@pytest.mark.slow
def test_a_browser_shows_every_figure_and_keeps_names_as_text(run, tmp_path):
    report(run.path, tmp_path / "run.html", run.folder / "run.out")
    (tmp_path / "probe.html").write_text(
        """<iframe src="run.html" width="400" height="9000"></iframe><script>onload = () => {
            const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
            document.body.textContent = JSON.stringify({
                drawn: all("img").map(image => image.naturalWidth > 0 && image.alt),
                outside: all("script, [href], [src]:not([src^='data:'])").length,
                overflow: page.documentElement.scrollWidth - frames[0].innerWidth,
                text: page.body.innerText});
        }</script>"""
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}/b"]
    done = subprocess.run([*command, tmp_path / "probe.html"], capture_output=True, timeout=200)
    found = json.loads(unescape(re.search("<body>(.*)</body>", done.stdout.decode())[1]))
    figures = [
        "Force error",
        "Worst error",
        "Precise share",
        "Time by phase",
        "Descriptor",
        "Slice",
    ]
    assert found["drawn"] == ["Conserved quantity", *figures, *figures]
    assert (found["outside"], found["overflow"]) == (0, 0)
    assert NAME in found["text"]
    assert "the request has 1 atoms" in found["text"]
    assert f"Range\t{np.ptp(run.table[:, CONSERVED]):.3g} eV" in found["text"]


@pytest.mark.slow
def test_a_long_history_keeps_its_sums_in_bounded_room(run):
    sample = run.killed.simulations[0].first
    history = History("a", "b", 1, 0.0, sample, sample)
    for request in range(100_000):
        history.add(Span(1, float(request), {"ace": 0.5}))
    assert MOST_SPANS / 2 <= len(history.spans) <= MOST_SPANS
    ends = np.cumsum([span.requests for span in history.spans])
    assert (np.cumsum([s.precise_share for s in history.spans]) == ends * (ends - 1) / 2).all()
    assert sum(span.seconds["ace"] for span in history.spans) == 50_000


def test_messages_and_simulations_are_bounded_and_counted(tmp_path, slab_potential, slab_atoms):
    request = slab_atoms.positions, slab_atoms.cell[:]
    result, recorder = slab_potential.compute(*request), Recorder(tmp_path / "r", tmp_path)
    with pytest.raises(InputError, match="another server is writing"):
        Recorder(tmp_path / "r", tmp_path)
    for number in [0, *range(1000)]:
        recorder.emit(logging.makeLogRecord({"msg": f"{number} \udcff", "levelname": "WARNING"}))
    for number in range(30):
        session = Session(str(number), "many", slab_potential._system)
        recorder.add(session, {}, (*request, result) if recorder.wants_sample(session) else None)
    recorder.finish()
    record = read_record(tmp_path / "r")
    first, *_, last = record.messages
    assert (first.count, last.text, record.messages_left_out) == (2, "999 ?", 1000 - MOST_MESSAGES)
    assert (len(record.simulations), record.requests_left_out) == (MOST_SIMULATIONS, 14)


def test_a_large_slice_is_bounded_and_finds_a_small_defect():
    atoms, place = copper((90, 80, 12)), np.array([100.0, 30.0, 35.0])
    switching = 1.0 * (np.linalg.norm(atoms.positions - place, axis=1) > 4)
    cut = slice_of(atoms.positions + 3 * atoms.cell[0], atoms.cell[:], atoms.pbc, switching)
    precise = np.array([point for *point, value in cut.atoms if value == 0])
    assert len(cut.atoms) <= (GRID + 1) ** 2
    assert np.abs(precise - np.delete(place, cut.normal)).max() <= 4


def test_an_outlier_does_not_squeeze_the_histogram():
    histogram = histogram_of(np.array([0.0, 1.5, 1e6]), 1.0, 2.0)
    assert (histogram.high, sum(histogram.counts), histogram.counts[-1]) == (5.0, 3, 1)


@pytest.mark.slow
def test_ipis_units_are_converted_and_a_cut_line_is_dropped(run, tmp_path):
    path = tmp_path / "a.out"
    path.write_text(
        "# cols. 1-3 --> a : b\n# column 4 --> conserved : c\n0 0 0 2\n0 0 0 nan\n0 0 0 2"
    )
    np.testing.assert_array_equal(read_conserved(path).values, [2 * HARTREE, np.nan])
    report(run.path, tmp_path / "page.html", path)
    assert "Not finite<td>from line of the file 1" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_wrong_files_are_explained_and_left_alone(run, tmp_path):
    newer = tmp_path / "newer.json"
    newer.write_bytes(msgspec.json.encode(msgspec.structs.replace(run.killed, version=2)))
    for arguments, text in [
        ((tmp_path / "absent",), "cannot read"),
        ((run.config,), "is not a run record"),
        ((newer,), "of version 2"),
        ((run.path, run.path), "also an input"),
        ((run.path, None, run.config), "no values of `conserved`"),
    ]:
        with pytest.raises(InputError, match=text):
            report(*arguments)
    before = run.config.read_text()
    with pytest.raises(InputError, match="is not a run record"):
        Recorder(run.config, run.config)
    assert run.config.read_text() == before
