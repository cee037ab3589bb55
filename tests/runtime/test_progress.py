"""The bar on a terminal, and the lines in a log."""

import os
import pty
import subprocess
import sys

from apserver.runtime import progress

SCRIPT = """
import logging
from apserver.runtime.process import start_log
from apserver.runtime.progress import Progress

start_log()
with Progress() as progress:
    progress.say("reading [bold]a :smile: file", 0.5)
    logging.getLogger("apserver").warning("a warning")
    progress.show("[red]step 3", 0.75)
"""


def test_a_terminal_gets_a_bar_and_text_stays_text():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    subprocess.run([sys.executable, "-c", SCRIPT], stderr=theirs, env=environment, check=True)
    os.close(theirs)
    shown = os.read(ours, 1 << 16).decode()
    os.close(ours)
    for text in "━", "75%", "reading [bold]a :smile: file", "[red]step 3", "WARNING a warning":
        assert text in shown


def test_a_log_gets_plain_lines_and_counts_only_after_a_silence(capsys, monkeypatch):
    with progress.Progress() as shown:
        shown.say("a stage", 0.5)
        assert list(shown.counted("ab", "frame")) == ["a", "b"]
        monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
        shown.show("frame 2")
    assert [line.partition(" s] ")[2] for line in capsys.readouterr().err.splitlines()] == [
        "a stage",
        "  frame 2",
    ]
