"""The command that prints docs/validation.md, on the copper that the tests have calibrated."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import ase.io
import pytest
from ase.build import bulk
from support.systems import CU_ACE

STUDIES = Path(__file__).parents[2] / "benchmarks/studies"


def studies(folder, *arguments):
    command = [sys.executable, STUDIES, "--cores", "1", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=400)


def cell_of(title, page):
    (cell,) = re.findall(rf"^\| {title}.*\| (.*) \|$", page, re.M)
    return cell


@pytest.mark.slow
def test_a_sound_set_up_holds_and_a_spoilt_one_misses(tmp_path, default_calibration):
    sound = shutil.copytree(default_calibration, tmp_path / "studies/Cu")
    spoilt = shutil.copytree(default_calibration, tmp_path / "spoilt/Cu")
    config = (spoilt / "apserver.toml").read_text()
    (spoilt / "apserver.toml").write_text(re.sub(r"r_hi = \S+", "r_hi = 3.0", config))
    chosen = [f"--study={each}" for each in ("probes", "fault", "surface", "interstitial")]
    page, worse = (studies(tmp_path, *chosen, *more).stdout for more in ([], ["-o", "spoilt"]))

    # Scripts that share no code with these studies give the same with the ACE alone.
    for title, right in ("Vacancy", 1.129), ("Stacking fault", 43.4), ("Split interstitial", 3.104):
        ours, precise = map(float, re.findall(r"[\d.]+", cell := cell_of(title, page)))
        assert "*" not in cell and precise == pytest.approx(right, rel=0.01)
        assert ours == pytest.approx(right, rel=0.02)
    assert cell_of("Split interstitial", worse).startswith("**")
    assert (tmp_path / "studies/validation.md").read_text() == page
    assert (tmp_path / "studies/figures/validation.png").stat().st_size > 10_000
    assert set(json.loads((sound / "results.json").read_text())["studies"]) >= {"fault", "surface"}

    other = studies(tmp_path, *chosen, "--seed", "1")
    assert other.returncode == 2 and "Give another -o" in other.stderr


def test_a_missing_input_is_named_with_its_remedy(tmp_path):
    ase.io.write(tmp_path / "cu.extxyz", bulk("Cu"))
    for arguments, words in (
        (["--published", "Fe"], "leiapple/ML-IAPs_iron"),
        (["cu.extxyz"], "--precise together"),
        (["cu.extxyz", "--precise", "mine.yace"], "'mine.yace', but there is no such file"),
        (["absent.extxyz", "--precise", str(CU_ACE)], "absent.extxyz"),
    ):
        done = studies(tmp_path, *arguments)
        assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr
    assert not (tmp_path / "studies").exists()
