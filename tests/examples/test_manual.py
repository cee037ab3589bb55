"""The manual's commands. The tutorials run at a small size, and all others must parse."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import pytest
import typer
from support.processes import unique_name
from support.systems import EXTRA, WHEEL

from apserver.cli import app
from apserver_clients.lammps.main import _parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Calibrating the same copper ACE again for each tutorial would take minutes.
CALIBRATED = """apserver() {
    if [ "$1" = calibrate ]; then cp -r "$COPPER" run; cp "$2" run/structure.extxyz
    else command apserver "$@"; fi
}
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def run_tutorial(name, tmp_path, smaller, prepare=lambda _: None, copper=None, seconds=500):
    """`smaller` maps a piece of a command to what replaces it."""
    folder = shutil.copytree(ROOT / "examples/tutorials" / name, tmp_path / name)
    install, *commands = blocks(ROOT / f"docs/tutorials/{name}.md", "sh")
    assert install.splitlines()[1] == f"cd examples/tutorials/{name}"
    script = "".join(commands)
    for old, new in smaller.items():
        assert old in script
        script = script.replace(old, new)
    prepare(folder)
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        ["bash", "-ec", CALIBRATED * bool(copper) + script],
        cwd=folder,
        env=os.environ | {"PATH": path, "COPPER": str(copper), "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=seconds,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    assert (folder / f"{name}.png").stat().st_size > 10_000
    return folder, done.stdout


def figures(pattern, text):
    """Return those of the precise model alone, and of apserver."""
    precise, mixed = map(float, re.findall(pattern, text))
    return precise, mixed


@pytest.mark.slow
def test_the_peierls_stress_is_that_of_the_precise_model(tmp_path):
    """Without the published ACE, an EAM of the lammps wheel stands in for it."""
    has_ace = (ace := EXTRA / "W_Liu2025.yace").exists()
    smaller = {
        "build.py": f"build.py --width 76 --constant {3.1892 if has_ace else 3.165}",
        "peierls.py": f"peierls.py --start {(start := 1.8 if has_ace else 1.0)}",
    }
    potential = ace if has_ace else WHEEL / "W_zhou.eam.alloy"
    _, output = run_tutorial(
        "peierls", tmp_path, smaller, lambda folder: shutil.copy(potential, folder / "W.yaml")
    )
    precise, mixed = figures(r"moves at (\S+) GPa", output)
    assert precise > start + 0.15 and mixed == pytest.approx(precise, abs=0.11)  # one step


@pytest.mark.slow
def test_the_indenter_does_the_work_of_the_precise_model(tmp_path, default_calibration):
    smaller = {"build.py": "build.py --cells 7", "-var name": "-var depth 1.5 -var name"}
    _, output = run_tutorial("indentation", tmp_path, smaller, copper=default_calibration)
    precise, mixed = figures(r"work (\S+) eV", output)
    assert precise > 1 and mixed == pytest.approx(precise, rel=0.1)


@pytest.mark.slow
def test_the_beads_have_the_kinetic_energy_of_the_precise_model(tmp_path, default_calibration):
    def shorten(folder):
        text = (folder / "template.xml").read_text().replace(">800<", ">40<")
        (folder / "template.xml").write_text(text.replace("vacancy-", f"{socket}-"))

    smaller = {
        "build.py": "build.py --cells 5",
        "unix:vacancy": f"unix:{(socket := unique_name())}",
    }
    folder, output = run_tutorial("vacancy", tmp_path, smaller, shorten, default_calibration)
    precise, mixed = figures(r"(\S+) far from it", output)
    assert precise > 14 and mixed == pytest.approx(precise, rel=0.01)  # classically, 12.9 meV
    assert "<img" in (folder / "mixed.html").read_text()


@pytest.mark.skipif(not (EXTRA / "AlLi.yace").exists(), reason="it needs a published ACE of Al-Li")
@pytest.mark.long
@pytest.mark.timeout(2100)
def test_the_precipitate_is_cut_at_the_stress_of_the_precise_model(tmp_path):
    def fetch(folder):
        shutil.copy(EXTRA / "AlLi.yace", folder)

    _, output = run_tutorial("precipitate", tmp_path, {}, fetch, seconds=2000)
    precise, mixed = figures(r"cut at (\S+) MPa", output)
    # The means of six seeds differ by 5%, and that of one pair of runs scatters by 2.5% more.
    assert precise > 300 and mixed == pytest.approx(precise, rel=0.1)


def test_a_tutorial_quotes_only_what_its_files_have():
    for page in (ROOT / "docs/tutorials").iterdir():
        files = (ROOT / "examples/tutorials" / page.stem).iterdir()
        text = "".join(path.read_text() for path in files if path.suffix in (".py", ".lmp"))
        assert all(block in text for block in blocks(page, "(?:text|python)"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_have_real_options_and_examples_parse(page):
    commands = typer.main.get_command(app).commands
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(re.sub(r"\[[^]]*]|&$", "", line.partition("  #")[0]))
        if "apserver-lammps" in words:
            given = words[words.index("apserver-lammps") + 1 :]
            assert not [each for each in _parser().parse_known_args(given)[1] if "--" in each]
        elif calls := [k for k, word in enumerate(words[:-1]) if word == "apserver"]:
            name, *given = words[calls[-1] + 1 :]
            if name not in (".", "--version"):
                commands[name].make_context(name, given)
    for block in blocks(page, "toml"):
        tomllib.loads(block)
    for block in blocks(page, "python"):
        compile(block + "    pass\n" * block.endswith(":\n"), page.name, "exec")
