"""The paper's figures and the gliding dislocation, at their quick size."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.long

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, *options):
    command = [sys.executable, "-B", EXAMPLES / script, "--quick", "--cores", "1", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=500)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def figure(copper_calibration, tmp_path):
    def results(name):
        run(f"paper/{name}.py", "--calibration", copper_calibration, "-o", tmp_path)
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000
        return json.loads((tmp_path / f"{name}.json").read_text())

    return results


def test_indentation_and_the_accuracy_on_it(figure):
    indented = figure("indentation")
    assert indented["depth"] > 2
    assert 0.1 < indented["ace_share"] < 0.6
    found = figure("accuracy")
    plain, with_seam = (
        found[name]["rows"][-1] for name in ("with ∇λ", "with ∇λ and the seam term")
    )
    assert with_seam["force"] < 0.5 * min(plain["force"], found["EAM"]["force"])


def test_more_defects_need_more_ace(figure):
    for rows in figure("speedup")["curves"].values():
        assert rows[0]["share"] < 0.001 < rows[-1]["share"] < 0.5


def test_only_the_comparisons_break_conservation(figure):
    found = figure("conservation")
    assert found["ours"]["momentum"] < 1e-10 < 1e-4 < found["force mixing"]["momentum"]
    assert found["ours"]["energy range"] < 0.2 * found["without ∇λ"]["energy range"]


def test_the_energy_change_goes_as_the_cube_of_the_step(figure):
    found = figure("timestep")
    assert found["ours"]["power"] == pytest.approx(3, abs=0.3)
    assert found["without ∇λ"]["power"] < 1.7


def test_a_dislocation_leaves_a_trace_in_fixed_pairs_alone(vacancy_calibration, tmp_path):
    folder = shutil.copytree(vacancy_calibration, tmp_path / "run")
    output = run("dislocation/glide.py", "-o", folder)
    pairs, moments = (
        [float(share) for share in re.findall(rf"{label}: .* ([\d.]+)%", output)]
        for label in ("fixed pairs", "moments")
    )
    assert pairs[-1] > 1.3 * pairs[0]
    assert 0 < moments[-1] < 0.8 * pairs[-1]
