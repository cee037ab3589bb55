"""Real processes, each ended by the test that started it."""

import os
import re
import shutil
import socket
import subprocess
import sysconfig
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest


def program(name):
    return str(Path(sysconfig.get_path("scripts")) / name)


def apserver(*arguments, **options):
    command = [program("apserver"), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


@contextmanager
def running(command, log, **options):
    with log.open("w") as file:
        process = subprocess.Popen(
            [str(part) for part in command], stdout=file, stderr=file, **options
        )
    process.log = log
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()
        process.wait()


def serving(config, *options, launcher=(), **popen):
    log = config.parent / f"apserver-{unique_name()}.log"
    return running([*launcher, program("apserver"), "serve", config, *options], log, **popen)


def unique_name():
    return f"test{os.urandom(6).hex()}"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def wait_for_log(process, text, count=1):
    wait_until(lambda: process.log.read_text().count(text) >= count or process.poll() is not None)
    assert process.log.read_text().count(text) >= count, process.log.read_text()


def children(pid):
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for path in lists for child in path.read_text().split()]


def memory_of(pid, field="RssAnon"):
    """Return a field of the process's status, in MB."""
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def with_small_disk(folder, size):
    """Return a launcher under which `folder` is a private file system, or skip the test."""
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && exec "$@"'
    launcher = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(folder)]
    if not shutil.which("unshare") or subprocess.call([*launcher, "true"]):
        pytest.skip("needs a mount namespace")
    return launcher


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@contextmanager
def zmq_server(config, *options, endpoint=None, **popen):
    """Yield a server that is ready, with its `endpoint`. Socket paths must be short."""
    path = Path(f"/tmp/{unique_name()}.sock")
    endpoint = endpoint or f"ipc://{path}"
    try:
        with serving(config, "--zmq", endpoint, *options, **popen) as server:
            server.endpoint = endpoint
            wait_for_log(server, "serving ZeroMQ")
            yield server
    finally:
        path.unlink(missing_ok=True)
