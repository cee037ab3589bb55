"""Where the default socket is, with runtime and temporary folders of the tests' own."""

import os
import tempfile
from pathlib import Path

import pytest
from support.processes import apserver, serving, wait_for_log

from apserver_clients import ClientError
from apserver_clients.access import default_endpoint

OURS = f"apserver-{os.getuid()}"


@pytest.fixture
def home(monkeypatch):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # socket paths must be short
        monkeypatch.setenv("TMPDIR", folder)
        monkeypatch.setattr(tempfile, "tempdir", folder)
        monkeypatch.setenv("XDG_RUNTIME_DIR", f"{folder}/run")
        yield Path(folder)


@pytest.mark.parametrize("fault", ["missing", "a file", "too long", "read-only"])
def test_a_runtime_folder_that_cannot_serve_gives_way(home, monkeypatch, fault):
    if fault == "a file":
        (home / "run").touch()
    elif fault == "too long":
        (long := home / ("x" * 100)).mkdir()
        monkeypatch.setenv("XDG_RUNTIME_DIR", str(long))
    elif fault == "read-only":  # root may write whatever the mode
        (home / "run" / OURS).mkdir(0o700, parents=True)
        monkeypatch.setattr(os, "access", lambda *_: False)
    assert default_endpoint() == f"ipc://{home}/{OURS}/server.sock"


@pytest.mark.slow
def test_the_server_is_found_before_and_after_a_login_makes_the_folder(home, config):
    with serving(config, "--cores", 1) as server:
        wait_for_log(server, f"serving ZeroMQ on ipc://{home}/{OURS}/server.sock")
        assert apserver("status").returncode == 0
        (home / "run").mkdir()
        assert apserver("status").returncode == 0


def test_the_fallback_draws_away_neither_another_job_nor_a_server_in_place(home, monkeypatch):
    default_endpoint()
    (home / "run" / OURS).mkdir(0o700, parents=True)
    (home / "run" / OURS / "server.sock").touch()
    assert default_endpoint() == f"ipc://{home}/run/{OURS}/server.sock"
    (home / OURS / "server.sock").touch()
    (home / "other").mkdir()
    monkeypatch.setenv("XDG_RUNTIME_DIR", f"{home}/other")
    assert default_endpoint() == f"ipc://{home}/other/{OURS}/server.sock"


def test_the_fallback_must_be_private(home):
    (home / OURS).mkdir()
    (home / OURS).chmod(0o755)
    with pytest.raises(ClientError, match="is not private"):
        default_endpoint()
