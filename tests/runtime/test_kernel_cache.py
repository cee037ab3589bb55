"""The cache, tried with one small kernel in real processes."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import logging, numpy
logging.basicConfig(level=logging.INFO)
from apserver.geometry.sums import total_virial
print(total_virial(numpy.ones((3, 6))).sum(), sum(total_virial.stats.cache_misses.values()))
"""


def start(cache, **environment):
    environment = {**os.environ, "APSERVER_CACHE": str(cache), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, **pipes)


def compilations(process):
    output, log = process.communicate(timeout=120)
    assert output.startswith("27.0 "), log
    count = int(output.split()[1])
    assert not count or "compiling" in log
    return count


def test_of_many_processes_that_start_at_once_only_one_compiles(tmp_path):
    assert sum(compilations(process) for process in [start(tmp_path) for _ in range(4)]) == 1


@pytest.mark.slow
def test_each_cpu_has_its_own_entry(tmp_path):
    cpus = [
        {"NUMBA_CPU_NAME": "generic"},
        {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "-fma"},
    ]
    assert [compilations(start(tmp_path, **cpu)) for cpu in cpus * 2] == [1, 1, 0, 0]


@pytest.mark.slow
def test_a_damaged_entry_is_compiled_again(tmp_path):
    compilations(start(tmp_path))
    (entry,) = tmp_path.glob("*.bin")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [compilations(start(tmp_path)) for _ in range(2)] == [1, 0]


@pytest.mark.slow
def test_without_a_writable_home_a_private_temporary_folder_is_used(tmp_path):
    (tmp_path / "file").touch()
    nowhere = tmp_path / "file" / "cache"
    options = {"XDG_CACHE_HOME": str(nowhere), "TMPDIR": str(tmp_path)}
    assert [compilations(start(nowhere, **options)) for _ in range(2)] == [1, 0]
    (tmp_path / f"apserver-{os.getuid()}").chmod(0o777)
    assert compilations(start(nowhere, **options)) == 1
