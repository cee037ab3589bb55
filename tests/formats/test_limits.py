"""What is past a limit is refused before it takes much memory."""

import gzip
import tracemalloc

import numpy as np
import pytest
from ase.build import bulk
from support.samples import READERS
from support.systems import copper, write_config

import apserver
from apserver import InputError
from apserver.formats.structure import read_structure
from apserver.geometry.cell import Periodicity
from apserver.geometry.placement import Placer
from apserver.runtime.team import Team


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("extxyz", "8\n", "49000000\n", "ends after 8 of 49000000 atoms"),
        ("extxyz", "8\n", "51000000\n", "over the limit of 50000000"),
        ("extxyz", "pos:R:3", "pos:R:3:x:R:999999999", "Properties"),
        ("data", "8 atoms", "49000000 atoms", "ends after 8 of"),
        ("dump", "ATOMS\n8", "ATOMS\n8000000000", "over the limit"),
        ("poscar", " 3   5", " 3 49000000", "ends after 8 of"),
        ("fs", "23 0.5 23", "9000000 0.5 4000000", "the file ends|needs a finite number"),
        ("yace", "num_ms_combs: 1,", "num_ms_combs: 999999999,", "ms_combs is"),
        ("ace", "num_ms=2", "num_ms=999999999", "the file ends"),
    ],
)
def test_a_huge_count_reserves_no_memory(name, old, new, message, samples, tmp_path):
    text = (samples / name).read_text()
    assert old in text
    (tmp_path / name).write_text(text.replace(old, new, 1))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            READERS[name](tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_an_endless_line_is_refused(tmp_path):
    (tmp_path / "a.xyz").write_bytes(gzip.compress(b"1\n" + b"x" * 20_000_000, 1))
    with pytest.raises(InputError, match=r"line 2.*longer than the limit"):
        read_structure(tmp_path / "a.xyz")


def test_a_line_number_holds_across_the_pieces_of_a_large_file(tmp_path):
    rows = [f"Cu {k}.00000000 0.00000000 0.00000000" for k in range(60_000)]
    rows.insert(20_000, "")
    (tmp_path / "a").write_text("\n".join(["60000", "pbc=F", *rows]))
    assert (read_structure(tmp_path / "a").positions[:, 0] == np.arange(60_000)).all()
    rows[50_000] = "Cu 1 x 3"
    (tmp_path / "a").write_text("\n".join(["60000", "pbc=F", *rows]))
    with pytest.raises(InputError, match=r"line 50003.*'x' where y needs"):
        read_structure(tmp_path / "a")


def placer_for(atoms, reach):
    basis = Periodicity(atoms.cell[:], atoms.pbc, len(atoms)).basis(atoms.cell[:])
    placer = Placer(np.zeros(len(atoms), np.int32), Team(), reach)
    return lambda scale=1: placer.place(atoms.positions * scale, basis)


@pytest.mark.parametrize("size", [1, 6])
def test_the_limit_on_neighbours_is_well_above_diamond_at_the_largest_radius(size):
    placer_for(bulk("C", "diamond", a=3.567) * size, 50.0)()
    squeezed = bulk("C", "diamond", a=2.4) * size
    with pytest.raises(InputError, match=r"about (\d+) neighbours within 50 Å") as refusal:
        placer_for(squeezed, 50.0)()
    exact = 4 / 3 * np.pi * 50**3 * len(squeezed) / squeezed.get_volume()
    assert float(str(refusal.value).split()[4]) == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_request_in_nm_is_refused_every_time_and_harms_no_later_one(periodic):
    atoms = copper(4)
    atoms.pbc = periodic
    place = placer_for(atoms, 8.0)
    before = place()
    for _ in range(2):
        with pytest.raises(InputError, match="not in nm"):
            place(0.1)
    assert (place().positions == before.positions).all()


def test_a_structure_in_nm_is_refused(tmp_path, slab_potential):
    atoms = copper(12)
    atoms.pbc, atoms.positions = False, atoms.positions / 10
    with pytest.raises(InputError, match=r"structure\.extxyz: atom \d+.*not in nm"):
        apserver.load(write_config(tmp_path, atoms, r_hi=16.0), cores=1)
