"""A file of another kind is called what it is, whatever its name and its place."""

import gzip
import pickle
import re
import subprocess
import zipfile

import ase.io
import numpy as np
import pytest
from support.processes import program
from support.samples import READERS, alloy, digest

from apserver import InputError
from apserver.formats.structure import read_structure

LAMMPS_INPUT = """units metal
lattice fcc 3.6
region box block 0 1 0 1 0 1
create_box 1 box
create_atoms 1 box
mass 1 63.546
write_restart cu.restart
write_restart parts.%.restart
write_dump all atom atom.bin
write_dump all custom custom.bin id type x y z
dump 1 all dcd 1 cu.dcd
run 0
"""
KINDS = {
    "cu.restart": "a LAMMPS restart file.*-restart2data",
    "restart.gz": "a LAMMPS restart file",
    "parts.base.restart": "a LAMMPS restart file",
    "parts.0.restart": "a binary file",
    "atom.bin": "a binary LAMMPS dump.*dump custom",
    "custom.bin": "a binary LAMMPS dump",
    "cu.dcd": "a DCD trajectory",
    "CuW.asi": r"an active set.*\.yace or \.yaml",
    "arrays.npz": "an archive of NumPy arrays",
    "array.npy": "a NumPy array",
    "model.pt": "a PyTorch model",
    "old.pt": "a PyTorch model",
    "data.pckl.gzip": "a Python pickle",
    "notes.docx": "an office document",
    "both.zip": "a zip archive. Unpack",
    "numbers.out": "a binary file",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("foreign")
    subprocess.run([program("lmp")], input=LAMMPS_INPUT, text=True, cwd=folder, check=True)
    (folder / "restart.gz").write_bytes(gzip.compress((folder / "cu.restart").read_bytes()))
    with (folder / "CuW.asi").open("wb") as file:  # as pacemaker saves it
        np.savez(file, Cu=np.eye(3), W=np.eye(3))
    np.savez(folder / "arrays.npz", F=np.eye(3), positions=np.eye(3))
    np.save(folder / "array.npy", np.eye(3))
    np.arange(99, dtype=np.int32).tofile(folder / "numbers.out")
    (folder / "old.pt").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, 2))  # PyTorch's mark
    (folder / "data.pckl.gzip").write_bytes(gzip.compress(pickle.dumps({"energy": [1.0]})))
    archives = {
        "model.pt": ("model/data.pkl", "model/data/0", "model/version"),
        "notes.docx": ("[Content_Types].xml", "word/document.xml"),
        "both.zip": ("Cu.npy", "Cu.yace"),
    }
    for name, members in archives.items():
        with zipfile.ZipFile(folder / name, "w") as archive:
            for member in members:
                archive.writestr(member, "0")
    return folder


@pytest.mark.parametrize("place", ["extxyz", "fs", "yace"])
@pytest.mark.parametrize("name", KINDS)
def test_it_is_named_as_a_structure_and_as_a_potential(name, place, folder):
    with pytest.raises(InputError, match=f"{re.escape(name)}.* is {KINDS[name]}"):
        READERS[place](folder / name)


def test_the_remedy_for_a_restart_file_works(folder):
    command = [program("lmp"), "-restart2data", "cu.restart", "structure.data"]
    subprocess.run(command, cwd=folder, check=True)
    assert read_structure(folder / "structure.data").numbers.tolist() == [29] * 4


@pytest.mark.parametrize("name", ["run.restart", "run.out", "lammps.log", "table.dat"])
def test_a_format_that_was_guessed_is_not_stated_as_a_fact(name, tmp_path):
    (tmp_path / name).write_text("# step energy\nstep 0 -3.5\n")
    with pytest.raises(InputError, match=r"only a guess.*Give extended XYZ|holds no atoms"):
        read_structure(tmp_path / name)


def test_a_cp2k_restart_file_is_read_if_it_is_whole(tmp_path):
    start = "&SUBSYS\n&CELL\nA 4 0 0\nB 0 4 0\nC 0 0 4\n&END\n&COORD\nCu 1 0 0\n"
    (tmp_path / "a.restart").write_text(start + "&END\n&END\n")
    assert read_structure(tmp_path / "a.restart").elements == ("Cu",)
    (tmp_path / "a.restart").write_text(start)
    with pytest.raises(InputError, match="the file ends before a section"):
        read_structure(tmp_path / "a.restart")


def test_a_binary_format_of_ase_is_still_read(tmp_path):
    ase.io.write(tmp_path / "a.traj", alloy())
    assert (read_structure(tmp_path / "a.traj").positions == alloy().positions).all()


def test_a_title_padded_with_nuls_is_still_text(samples, tmp_path):
    (tmp_path / "fs").write_text("\0" * 40 + (samples / "fs").read_text())
    assert digest(READERS["fs"](tmp_path / "fs")) == digest(READERS["fs"](samples / "fs"))
