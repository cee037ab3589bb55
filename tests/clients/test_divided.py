"""`apserver-lammps --config` on several ranks, beside one rank with its private server."""

import re
import shutil

import ase.io
import numpy as np
import pytest
from support.systems import CU_EAM, WHEEL, fixed, slab, stored, write_config

import apserver

pytestmark = pytest.mark.slow

PAIR = "pair_style apserver\npair_coeff * * Cu\n"
START = "units metal\natom_modify map array\nread_data data\n" + PAIR
# Sums over the atoms, weighted by their places, which no renumbering changes.
MEASURES = """compute lambda all apserver/lambda
compute energy all pe/atom
compute stress all stress/atom NULL virial
variable all atom (fx+2*fy-fz+c_lambda+c_energy+1e-6*c_stress[5])*cos(z)
compute sum all reduce sum v_all
thermo_style custom step etotal pe pxx pyz c_sum
"""
SHOW = "".join(
    f'print "RESULT $({each}:%.17g)"\n' for each in ("pe", "pxx/1e4", "pyz/1e4", "c_sum")
)
STAGES = [
    "",
    "displace_atoms all random 0.05 0.05 0.05 1 units box\nreset_atoms id sort yes",
    "region top block INF INF INF INF 21.7 INF units box\ngroup top region top",
    *["displace_atoms top move 3.63 0 0 units box"] * 2,
    "region hole sphere 9 9 20 2.2 units box\ndelete_atoms region hole",
    "create_atoms 1 single 5 5 36.5 units box",
    "change_box all triclinic\nchange_box all xy final 1.5 x scale 1.02 remap units box",
    "comm_style tiled\nbalance 0.9 rcb",
]


@pytest.fixture
def config(tmp_path):
    """A second EAM stands in for ACE. Pairs, fixed atoms and `moments` need a reference."""
    keys = {"descriptor": ["csp", "moments"], "tail": fixed("region = { y = [0, 3] }", 0.3)}
    config = write_config(tmp_path, slab((8, 5, 7)), CU_EAM, WHEEL / "Cu_zhou.eam.alloy", **keys)
    ase.io.write(tmp_path / "data", stored(config), format="lammps-data")
    return config


def notes_in(done):
    return re.findall(r"apserver: the reference is .*", done.stdout)


def test_ranks_follow_atoms_as_one_does_and_restart_on_another_number(run_lammps, tmp_path, config):
    script = START + MEASURES + "".join(f"{stage}\nrun 0\n{SHOW}" for stage in STAGES)
    first, again = {}, {}
    for ranks in 1, 3:
        save = f"write_restart {ranks}.bin\n"
        first[ranks] = run_lammps(tmp_path, script + save, "--config", config, ranks=ranks)
    np.testing.assert_allclose(first[3].results, first[1].results, rtol=0, atol=1e-9)
    assert notes_in(first[3]) == notes_in(first[1]) != []
    assert "MPI: ranks 3" in first[3].stderr and "ZeroMQ" not in first[3].stderr

    (moved := tmp_path / "moved").mkdir()
    for name in "1.bin", "3.bin", "3.bin.apserver":
        shutil.move(tmp_path / name, moved)
    both = "".join(
        f"clear\nread_restart moved/{k}.bin\n{PAIR}{MEASURES}run 0\n{SHOW}" for k in "13"
    )
    for ranks in 1, 2:
        again = run_lammps(tmp_path, both, "--config", config, ranks=ranks)
        np.testing.assert_allclose(again.results, first[1].results[-4:] * 2, rtol=0, atol=1e-9)
    (moved / "3.bin.apserver").unlink()
    done = run_lammps(tmp_path, both, "--config", config, ranks=2, status=1)
    assert "3.bin.apserver, which is missing" in done.text


def test_energy_is_conserved_while_atoms_cross_balanced_regions(run_lammps, tmp_path, config):
    """The slab drifts through the cell. Its own positions are the reference, which is saved."""
    config.write_text(config.read_text().partition("[[switching.fixed]]")[0])
    script = f"""replicate 1 1 2
    velocity all create 300 1
    velocity all set 30 0 20 sum yes units box
    comm_style tiled
    fix balance all balance 20 1.0 rcb
    fix move all nve
    timestep 0.001
    {MEASURES}
    run 0
    print "RESULT $(etotal/atoms:%.17g)"
    run 200
    print "RESULT $(etotal/atoms:%.17g)"
    {SHOW}
    write_data last nocoeff
    """
    options = "--config", config, "--reference", "kept.extxyz"
    start, end, *last = run_lammps(tmp_path, START + script, *options, ranks=2).results
    assert abs(end - start) < 1e-5
    script = (
        START.replace("data data", "data last")
        + MEASURES
        + "velocity all set 0 0 0\nrun 0\n"
        + SHOW
    )
    alone = run_lammps(tmp_path, script, *options).results
    np.testing.assert_allclose(alone[::3], last[::3], rtol=0, atol=1e-8)  # a data file's digits


def test_a_default_set_up_has_the_forces_of_one_process_and_conserves_energy(
    run_lammps, tmp_path, default_calibration
):
    """A warm film with a vacancy where regions meet. The fitted models leave a true ∇λ force."""
    atoms, config = slab((9, 9, 14), 0.06), default_calibration / "apserver.toml"
    del atoms[np.linalg.norm(atoms.positions - atoms.positions.mean(axis=0), axis=1).argmin()]
    ase.io.write(tmp_path / "data", atoms, format="lammps-data")
    script = f"""{START}{MEASURES}
    velocity all create 300 1
    velocity all set 20 0 0 sum yes units box
    fix move all nve
    timestep 0.001
    run 0
    print "RESULT $(etotal/atoms:%.17g)"
    run 60
    print "RESULT $(etotal/atoms:%.17g)"
    write_dump all custom last id x y z fx fy fz c_lambda modify sort id format float %.17g
    """
    done = run_lammps(tmp_path, script, "--config", config, ranks=3)
    assert "MPI: ranks 3" in done.stderr and "ZeroMQ" not in done.stderr
    assert abs(done.results[1] - done.results[0]) < 1e-5
    last = np.loadtxt(tmp_path / "last", skiprows=9)
    with apserver.load(config, cores=1) as potential:
        expected = potential.compute(last[:, 1:4], atoms.cell, numbers=atoms.numbers)
    assert np.count_nonzero((expected.switching > 0.05) & (expected.switching < 0.95)) > 50
    np.testing.assert_allclose(last[:, 7], expected.switching, rtol=0, atol=1e-9)
    np.testing.assert_allclose(last[:, 4:7], expected.forces, rtol=0, atol=1e-9)


def test_mistakes_end_every_rank_with_one_message(run_lammps, tmp_path, config):
    done = run_lammps(tmp_path, START + "run 0\n", "--config", "absent.toml", ranks=2, status=2)
    assert done.stderr.count("absent.toml") == 1
    script = START + "run 0\nset atom 1*2 x 9 y 9 z 19.9\nrun 0\n"
    done = run_lammps(tmp_path, script, "--config", config, ranks=2, status=1)
    assert re.search(r"ERROR: pair_style apserver: atoms 1 and 2 overlap", done.stdout)
