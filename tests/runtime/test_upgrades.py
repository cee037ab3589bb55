"""Sources change between and under real processes, which run a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import apserver

KERNEL = """from apserver.runtime.jit import kernel
{}

@kernel
def value():
    return {}
"""
USE = "print(value(), sum(value.stats.cache_misses.values()))"
IMPORT = "from apserver.probe.user import value"
UPGRADE = "with open('apserver/probe/{}.py', 'a') as file: file.write('\\nVALUE = 2')"
FORMS = {
    "name": ("from apserver.probe.constant import VALUE", "VALUE"),
    "module": ("from apserver.probe import constant", "constant.VALUE"),
    "brackets": (
        "from apserver.probe import (  # (two)\n    other,\n    constant as c,\n)",
        "c.VALUE",
    ),
    "plain": ("import os, apserver.probe.constant", "apserver.probe.constant.VALUE"),
    "relative": ("from . import constant", "constant.VALUE"),
    "parent": ("from ..probe.constant import \\\n    VALUE", "VALUE"),
    "indented": ("if True:\n    from apserver.probe.constant import VALUE", "VALUE"),
    "indirect": ("from apserver.probe.inner import VALUE", "VALUE"),
}


class Copy:
    def __init__(self, folder):
        self.folder, self.probe = folder, folder / "apserver" / "probe"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(apserver.__file__).parent, folder / "apserver", ignore=ignored)
        (self.probe / "inner").mkdir(parents=True)
        self.write("__init__", "")
        self.write("inner/__init__", "from ..constant import VALUE")
        self.write("other", "")
        self.write("constant", "VALUE = 1")
        self.write("user", KERNEL.format(*FORMS["name"]))

    def write(self, module, text):
        (self.probe / f"{module}.py").write_text(text)

    def run(self, *lines):
        """Return the words printed: of each kernel, its value and how often it was compiled."""
        environment = {"APSERVER_CACHE": str(self.folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            [sys.executable, "-c", "\n".join(lines)],
            cwd=self.folder,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stderr
        self.log = done.stderr
        return [int(word) for word in done.stdout.split()]


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def test_every_form_of_import_is_followed_and_nothing_else(copy):
    for name, form in FORMS.items():
        copy.write(name, KERNEL.format(*form))
    lines = [f"from apserver.probe.{name} import value; {USE}" for name in FORMS]
    assert copy.run(*lines) == [1, 1] * len(FORMS)
    copy.write("user", "UNRELATED = 1")
    assert copy.run(*lines) == [1, 0] * len(FORMS)
    copy.write("constant", "VALUE = 2")
    assert copy.run(*lines) == [2, 1] * len(FORMS)


def test_an_upgrade_before_first_use_leaves_old_code_under_the_old_name(copy):
    assert copy.run(IMPORT, UPGRADE.format("constant"), USE) == [1, 1]
    assert not copy.log
    assert copy.run(IMPORT, USE) == [2, 1]
    copy.write("constant", "VALUE = 1")
    assert copy.run(IMPORT, USE) == [1, 0]


@pytest.mark.parametrize(
    ("before", "loaded"),
    [
        ("import apserver.runtime.jit", 2),
        ("import apserver.runtime.jit, apserver.probe.constant", 1),
        ("import apserver.probe.constant, time; time.sleep(0.05)", 1),  # file times are coarse
    ],
    ids=["new code", "old code", "old code before the cache"],
)
def test_an_upgrade_between_imports_keeps_no_kernel_and_warns(copy, before, loaded):
    assert copy.run(before, UPGRADE.format("constant"), IMPORT, USE) == [loaded, 1]
    assert "has changed since it was imported" in copy.log
    assert not list(copy.folder.glob("cache/*.bin"))


@pytest.mark.parametrize(("changed", "is_refused"), [("constant", True), ("other", False)])
def test_a_new_worker_refuses_kernels_that_differ_from_the_servers(copy, changed, is_refused):
    """The worker's main module is replaced by one that only calls the kernel."""
    (copy.folder / "apserver/parallel/local/worker.py").write_text(f"{IMPORT}\nvalue()\n")
    worker = [sys.executable, "-m", "apserver.parallel.local.worker"]
    start = f"print(subprocess.call({worker}, env=env))"
    env = "env = os.environ | sources.environment_for_workers()"
    lines = (
        "import os, subprocess, sys",
        "from apserver.runtime import sources",
        env,
        IMPORT,
        UPGRADE.format(changed),
        start,
    )
    assert copy.run(*lines) == [is_refused]
    assert ("has changed since the server started" in copy.log) == is_refused
