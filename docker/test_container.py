"""Build the Dockerfile with buildah, and run i-PI on the host against the server inside it.

`make container-test` runs this. It needs root, buildah and debootstrap, and no Docker engine or
image registry. $APSERVER_BASE_TREE may name a debootstrap tree that exists already.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml
from support.ipi import CONSERVED, POTENTIAL, ffsocket, ipi_running, run_ipi
from support.processes import children, is_running, running, wait_for_log, wait_until
from support.systems import CU_ACE, CU_EAM, slab, stored, write_config

import apserver

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.timeout(1800)


def output_of(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()


class Image:
    """It has a store of its own, so that nothing of the user's is touched."""

    def __init__(self, folder):
        self.buildah = ["buildah", "--root", folder / "store", "--runroot", folder / "state"]
        if not (tree := os.environ.get("APSERVER_BASE_TREE")):
            output_of("debootstrap", "--variant=minbase", "bookworm", tree := folder / "tree")
        empty = output_of(*self.buildah, "from", "scratch")
        output_of(*self.buildah, "add", empty, tree, "/")
        path = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        output_of(*self.buildah, "config", "--env", path, empty)
        output_of(*self.buildah, "commit", "--rm", empty, "minbase")
        options = ["--build-arg", "BASE=minbase"]
        if certificates := os.environ.get("PIP_CERT"):
            options += ["-v", f"{certificates}:/site.crt:ro", "--build-arg", "PIP_CERT=/site.crt"]
        if index := os.environ.get("PIP_INDEX_URL"):
            options += ["--build-arg", f"PIP_INDEX_URL={index}"]
        # The OCI format has no health check.
        options += ["--isolation", "chroot", "--format", "docker", "--pull-never", "-t", "apserver"]
        output_of(*self.buildah, "bud", *options, "-f", ROOT / "docker/Dockerfile", ROOT)
        details = output_of(*self.buildah, "inspect", "--type", "image", "apserver")
        self.settings = json.loads(details)["Docker"]["config"]
        self._container = output_of(*self.buildah, "from", "--pull-never", "apserver")

    def command(self, *words, volumes=None):
        mounts = [f"--volume={host}:{inside}" for inside, host in (volumes or {}).items()]
        run = "run", "--isolation", "chroot", *mounts, self._container, "--"
        return [*self.buildah, *run, *words]


@pytest.fixture(scope="module")
def image():
    if os.geteuid() or not (shutil.which("buildah") and shutil.which("debootstrap")):
        pytest.fail("this needs root, and: apt-get install buildah debootstrap", pytrace=False)
    with open_folder() as folder:
        built = Image(folder)
        try:
            yield built
        finally:
            output_of(*built.buildah, "rm", "--all")


@contextmanager
def open_folder():
    """The image's user must reach it, and socket paths must be short."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o1777)
        yield Path(name)


@pytest.fixture(scope="module")
def volumes():
    with open_folder() as data, open_folder() as sockets, open_folder() as cache:
        write_config(data, slab(), fast=CU_EAM.name, precise=CU_ACE.name)
        for potential in (CU_EAM, CU_ACE):
            shutil.copy(potential, data)
        mask = os.umask(0)  # for the socket of an i-PI that runs as another user
        yield {"/data": data, "/sockets": sockets, "/var/cache/apserver": cache}
        os.umask(mask)


def descendants(pid):
    return [each for child in children(pid) for each in (child, *descendants(child))]


@contextmanager
def compose_server(image, volumes):
    """Run the Compose file's command through the image's entry point."""
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    words = *image.settings["Entrypoint"], *services["apserver"]["command"]
    with running(image.command(*words, volumes=volumes), volumes["/data"] / "log") as server:
        wait_until(lambda: "serving" in server.log.read_text() or server.poll() is not None, 600)
        wait_for_log(server, "serving ZeroMQ")
        server.family = descendants(server.pid)
        (server.first,) = (
            pid for pid in server.family if Path(f"/proc/{pid}/comm").read_text() == "tini\n"
        )
        try:
            yield server
        finally:
            if server.poll() is None:
                os.kill(server.first, signal.SIGTERM)
                server.wait(60)


def test_the_image_has_no_compiler_and_does_not_run_as_root(image):
    assert output_of(*image.command("id", "-u")) == "10001"
    search = "for name in cc gcc g++ clang as ld python3; do command -v $name; done"
    assert output_of(*image.command("sh", "-c", search)) == "/opt/apserver/bin/python3"
    output_of(*image.command("sh", "-c", 'test -w "$APSERVER_CACHE"'))


def test_ipi_on_the_host_runs_against_the_container(image, volumes):
    data, prefix = volumes["/data"], ["-S", f"{volumes['/sockets']}/ipi_"]
    health = image.command(*image.settings["Healthcheck"]["Test"][1:])
    with compose_server(image, volumes) as server:
        table = run_ipi(data, ffsocket("apserver"), steps=200, options=prefix)
        assert "201 requests" in output_of(*health)
    assert server.returncode == 0
    assert subprocess.run(list(map(str, health)), capture_output=True).returncode == 1
    assert list(volumes["/var/cache/apserver"].glob("evaluate_jobs-*.bin"))
    atoms = stored(data / "apserver.toml")
    with apserver.load(data / "apserver.toml", cores=1) as potential:
        expected = potential.compute(atoms.positions, atoms.cell)
    assert table[0, POTENTIAL] == pytest.approx(expected.energy, rel=3e-7)  # i-PI's constants
    assert np.ptp(table[:, CONSERVED]) / len(atoms) < 2e-5


def test_sigterm_stops_it_cleanly_and_the_next_container_goes_on(image, volumes):
    data, prefix = volumes["/data"], ["-S", f"{volumes['/sockets']}/ipi_"]
    output = data / "stop.out"
    with ipi_running(data, ffsocket("apserver"), "stop", prefix, steps=3000) as ipi:
        with compose_server(image, volumes) as first:
            wait_until(lambda: output.exists() and output.read_text().count("\n") > 20)
        assert (first.returncode, ipi.poll()) == (0, None)
        assert not any(map(is_running, first.family))
        with compose_server(image, volumes) as second:
            assert ipi.wait(300) == 0
    assert not re.search("compiling|Traceback", second.log.read_text())
    assert np.ptp(np.loadtxt(output)[:, CONSERVED]) / len(slab()) < 2e-5
