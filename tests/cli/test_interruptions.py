"""Commands that meet another, a signal or the end of the memory."""

import resource
import subprocess

import ase.io
import pytest
from support.processes import apserver, program, running, wait_until
from support.systems import CU_EAM, copper, write_config

pytestmark = pytest.mark.slow


def test_a_second_calibration_is_refused_and_sigterm_leaves_nothing(tmp_path):
    ase.io.write(start := tmp_path / "start.xyz", copper(3, 0))
    folder = tmp_path / "out"
    words = "calibrate", start, "--precise", CU_EAM, "--temperature", 300, "-o", folder
    with running([program("apserver"), *map(str, words)], tmp_path / "log") as first:
        wait_until(lambda: any(folder.glob(".calibrating-*")))
        second = apserver(*words)
        assert second.returncode == 2 and "another calibration is writing" in second.stderr
        first.terminate()
        assert first.wait(60) == 143
    assert not folder.exists()


def test_the_end_of_the_memory_gives_a_message(tmp_path, slab_potential):
    config = write_config(tmp_path, copper(2))
    ase.io.write(tmp_path / "structure.extxyz", copper(60, 0))
    done = subprocess.run(
        [program("apserver"), "eval", config, "-o", tmp_path / "out.xyz", "--cores", "1"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (800 << 20,) * 2),
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "the memory has run out" in done.stderr
