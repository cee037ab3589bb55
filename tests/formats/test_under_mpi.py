"""Once mpi4py is imported, ase.io broadcasts to ranks that would never listen."""

from types import SimpleNamespace

import ase.io
import ase.parallel
import pytest
from support.systems import copper

from apserver.accuracy.frame_file import FrameFile
from apserver.formats.structure import read_structure


@pytest.mark.parametrize("rank", [0, 1])
def test_files_are_read_and_written_by_one_rank_alone(tmp_path, monkeypatch, rank):
    atoms = copper(2)
    ase.io.write(tmp_path / "start.traj", atoms)
    monkeypatch.setattr(ase.parallel.world, "comm", SimpleNamespace(rank=rank, size=2))
    saved = FrameFile(tmp_path / "audit.extxyz").add(atoms, {})
    for path in saved, tmp_path / "start.traj":
        assert read_structure(path).positions == pytest.approx(atoms.positions, abs=1e-8)
