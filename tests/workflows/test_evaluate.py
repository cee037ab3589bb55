"""Per-atom stresses in the frames that `eval` writes."""

from contextlib import closing

import ase.io
import numpy as np
import pytest
from support.processes import apserver
from support.systems import copper, write_config

from apserver.errors import InputError
from apserver.setup.loading import load_system
from apserver.setup.request import Request
from apserver.workflows.evaluate import evaluate_file


@pytest.mark.slow
def test_stresses_keep_their_digits_in_a_large_cell_and_never_go_stale(tmp_path):
    atoms = copper(2)
    atoms.center(vacuum=500.0)
    config, first, second = write_config(tmp_path, atoms), tmp_path / "1.xyz", tmp_path / "2.xyz"
    done = apserver("eval", config, "--stresses", "-o", first)
    assert done.returncode == 0, done.stderr
    frame = ase.io.read(first)
    with closing(load_system(config, 1)) as system:
        result = system.compute(Request(frame.positions, frame.cell[:], atom_virials=True))
        evaluate_file(system, first, second)
    stresses = frame.calc.results["stresses"]
    np.testing.assert_allclose(-stresses * frame.get_volume(), result.atom_virials, atol=1e-7)
    np.testing.assert_allclose(stresses.sum(axis=0), frame.get_stress(), rtol=1e-6)
    assert "stresses" not in second.read_text()


def test_stresses_need_a_volume(tmp_path):
    atoms = copper(2)
    atoms.pbc, atoms.cell[2] = (True, True, False), 0
    with (
        closing(load_system(write_config(tmp_path, atoms), 1)) as system,
        pytest.raises(InputError, match="frame 0: its cell has no volume, which --stresses needs"),
    ):
        evaluate_file(system, None, tmp_path / "out.xyz", stresses=True)
