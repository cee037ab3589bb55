"""`pair_style apserver` with a real server, against native EAM, `apserver eval` and ASE."""

import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.mep import NEB
from ase.optimize import FIRE
from support import oracles
from support.processes import (
    apserver,
    children,
    free_port,
    is_running,
    program,
    running,
    wait_until,
    zmq_server,
)
from support.systems import CU_ACE, WHEEL, copper, mixes_unfitted_models, write_config

from apserver_clients.ase import APServerCalculator
from apserver_clients.lammps import building
from apserver_clients.launcher import wheel_file

pytestmark = pytest.mark.slow

INPUTS = sorted(Path(__file__).with_name("lammps_inputs").glob("*.lmp"))
EAM = WHEEL / "NiAlH_jea.eam.fs"
NATIVE = f"pair_style eam/fs\npair_coeff * * {EAM} Ni Al\n"
SERVED = "pair_style apserver\npair_coeff * * Ni Al\n"
COPPER = "units metal\natom_modify map array\nread_data data\n" + SERVED.replace("Ni Al", "Cu")
ENERGY = 'run 0\nprint "RESULT $(pe:%.15g)"\n'
ALLOY = """units metal
lattice fcc 3.52
region box block 0 3 0 3 0 3
create_box 2 box
create_atoms 1 box
mass 1 58.71
mass 2 26.982
set atom 1*9 type 2
displace_atoms all random 0.4 0.4 0.4 1 units box
"""


@pytest.fixture(scope="module")
def nickel(tmp_path_factory):
    atoms = bulk("Ni", a=3.52, cubic=True) * 3
    return write_config(tmp_path_factory.mktemp("nickel"), atoms, EAM, EAM, offset=0)


@pytest.fixture(scope="module")
def all_fast(nickel):
    with zmq_server(nickel, "--cores", 1, "--only", "fast") as server:
        yield server


@pytest.fixture(scope="module", params=[(1, "--server"), (2, "--config")], ids=str)
def results(request, tmp_path_factory, run_lammps, all_fast, nickel):
    """All inputs in one process, since its start costs more than they do."""
    ranks, option = request.param
    script, found = "clear\n".join(path.read_text() for path in INPUTS), []
    for forces, command, options in (
        (NATIVE, "lmp", ()),
        (
            SERVED,
            "apserver-lammps",
            (option, nickel if option == "--config" else all_fast.endpoint),
        ),
    ):
        (folder := tmp_path_factory.mktemp("inputs")).joinpath("forces.lmp").write_text(forces)
        done = run_lammps(folder, script, *options, ranks=ranks, command=command)
        found.append(dict(zip(INPUTS, done.results, strict=True)))
    return found


@pytest.mark.parametrize("path", INPUTS, ids=lambda path: path.stem)
def test_an_ordinary_input_gives_the_result_of_native_eam(results, path):
    native, served = results
    # Differences of energies over a strain of 1e-5 have eight digits.
    assert served[path] == pytest.approx(native[path], rel=1e-7)


def test_a_zbl_overlay_adds_to_the_servers_forces(run_lammps, tmp_path, all_fast):
    def stages(style, coefficients):
        return f"""pair_style hybrid/overlay {style} zbl 1.5 2.5
        pair_coeff * * {style} {coefficients}
        pair_coeff * * zbl 28 28
        compute stress all stress/atom NULL
        compute most all reduce max c_stress[5]
        thermo_style custom pe pxz c_most
        fix move all nve
        run 5
        print "RESULT $(pe:%.15g)"
        print "RESULT $(pxz:%.15g)"
        print "RESULT $(c_most:%.15g)"
        clear
        """

    script = ALLOY + stages("eam/fs", f"{EAM} Ni Al") + ALLOY + stages("apserver", "Ni Al")
    found = run_lammps(tmp_path, script, "--server", all_fast.endpoint, ranks=2).results
    np.testing.assert_allclose(found[3:], found[:3], rtol=1e-9)


def test_the_fix_gives_each_atoms_energy_and_stress_in_minimize(run_lammps, tmp_path, all_fast):
    stages = """compute energy all pe/atom
    compute stress all stress/atom NULL
    compute most all reduce max c_energy c_stress[4] c_stress[6]
    thermo_style custom c_most[*]
    minimize 0 0 2 20
    print "RESULT $(c_most[1]:%.15g)"
    print "RESULT $(c_most[2]:%.15g)"
    print "RESULT $(c_most[3]:%.15g)"
    clear
    """
    fix = "shell mkdir inner\nshell cd inner\njump SELF on\nlabel on\n"
    fix += "fix apserver all external pf/callback 1 1\n"
    script = ALLOY + NATIVE + stages + ALLOY + fix + stages
    found = run_lammps(tmp_path, script, "--server", all_fast.endpoint).results
    np.testing.assert_allclose(found[3:], found[:3], rtol=1e-9)


def test_a_mixed_slab_with_config_is_what_eval_gives(run_lammps, tmp_path, config, slab_atoms):
    ase.io.write(tmp_path / "data", slab_atoms, format="lammps-data")
    script = """compute lambda all apserver/lambda
    compute energy all pe/atom
    dump last all custom 10 dump id x y z fx fy fz c_lambda c_energy
    dump_modify last sort id format float %.17g
    velocity all create 600 1
    fix move all nve
    run 10
    """
    run_lammps(tmp_path, COPPER + script, "--config", config, "--cores", 1, ranks=2)
    last = np.loadtxt((tmp_path / "dump").read_text().splitlines()[-len(slab_atoms) :])
    slab_atoms.positions = last[:, 1:4]
    ase.io.write(tmp_path / "last.traj", slab_atoms)
    done = apserver("eval", config, "last.traj", "-o", "out.extxyz", "--cores", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = ase.io.read(tmp_path / "out.extxyz")
    expected = np.c_[out.get_forces(), out.arrays["lambda"], out.get_potential_energies()]
    assert {0, 1} < set(out.arrays["lambda"])
    np.testing.assert_allclose(last[:, 4:], expected, rtol=0, atol=1e-8)  # the file's decimals


@pytest.fixture
def two_coppers(tmp_path):
    """A second EAM stands in for ACE, which would take most of the time."""
    config = write_config(tmp_path, copper(3, sigma=0), precise=WHEEL / "Cu_zhou.eam.alloy")
    with zmq_server(config, "--cores", 1) as server:
        yield server


@mixes_unfitted_models
def test_the_barrier_of_a_vacancy_is_that_of_ases_neb(run_lammps, tmp_path, two_coppers):
    perfect = copper(3, sigma=0)
    first = perfect[1:]
    last = first.copy()
    last.positions[0] = perfect.positions[0]
    # LAMMPS relaxes the ends as well, and takes the first replica's atoms for the reference.
    ase.io.write(tmp_path / "data", first, format="lammps-data")
    (tmp_path / "final").write_text("1\n1 {} {} {}\n".format(*last.positions[0]))
    script = """fix band all neb 5.0
    min_style fire
    timestep 0.01
    neb 0 2e-3 20 300 20 final final
    """
    options = "--server", two_coppers.endpoint, "-partition", "3x1"
    done = run_lammps(tmp_path, COPPER + script, *options, ranks=3)
    barrier = float(re.findall(r"^ *\d+ .*", done.stdout, re.M)[-1].split()[6])
    assert "the reference is that of the first replica" in (tmp_path / "log.lammps.2").read_text()

    images = [first.copy(), first.copy(), last]
    with APServerCalculator(two_coppers.endpoint, first) as calculator:
        for image in images:
            image.calc = calculator
        for end in images[::2]:
            FIRE(end, logfile=None).run(fmax=5e-4)
        band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
        band.interpolate()
        FIRE(band, logfile=None).run(fmax=5e-4)
        expected = images[1].get_potential_energy() - images[0].get_potential_energy()
        assert calculator.results["lambda"].min() < 0.9
    assert expected > 0.3
    assert barrier == pytest.approx(expected, abs=1e-4)  # both stop at forces of about 1e-3 eV/Å


@pytest.mark.parametrize("victim", ["lammps", "server"])
def test_lammps_and_its_own_server_end_together(tmp_path, nickel, victim):
    (tmp_path / "in").write_text(ALLOY + SERVED + "thermo_modify flush yes\nrun 10000000\n")
    command = [program("apserver-lammps"), "-in", "in", "--config", nickel, "--cores", 1]
    with running(command, tmp_path / "out", cwd=tmp_path) as run:
        wait_until(lambda: "Step" in run.log.read_text() or run.poll() is not None)
        (keeper,) = children(run.pid)
        (server,) = children(keeper)
        os.kill(run.pid if victim == "lammps" else server, signal.SIGKILL)
        assert run.wait(30) == (-signal.SIGKILL if victim == "lammps" else 1)
        wait_until(lambda: not is_running(keeper) and not is_running(server), 30)
    assert not Path(re.search(r"ipc://(\S+)", run.log.read_text())[1]).parent.exists()
    assert ("ended with status 137" in run.log.read_text()) == (victim == "server")


def test_a_bad_config_or_no_compiler_is_explained(run_lammps, tmp_path):
    done = run_lammps(tmp_path, ALLOY + SERVED, "--config", "absent.toml", status=2)
    assert "absent.toml did not start" in done.stderr
    bare = {**os.environ, "PATH": "", "CXX": "", "APSERVER_CACHE": str(tmp_path)}
    assert "apt install g++" in run_lammps(tmp_path, ALLOY + SERVED, status=2, env=bare).stderr


@pytest.mark.skipif(not os.environ.get("CI") and not shutil.which("cmake"), reason="needs cmake")
def test_a_stock_lmp_loads_the_cmake_build_and_uses_keys(run_lammps, tmp_path, nickel):
    settings = {
        "LAMMPS_HEADER_DIR": wheel_file("lammps", "pair.h").parent,
        "MPI_CXX_COMPILER": program("mpicxx"),
        "ZMQ_LIBRARY": building.libzmq_flags()[0],
        "CMAKE_CXX_FLAGS": "-Werror -Wpedantic",
        "CMAKE_BUILD_TYPE": "None",  # these two save most of the time
        "CMAKE_UNITY_BUILD": "ON",
        "CMAKE_UNITY_BUILD_BATCH_SIZE": 0,
    }
    configure = ["-S", building.SOURCE, "-B", "build", *(f"-D{k}={v}" for k, v in settings.items())]
    for arguments in (configure, ["--build", "build"]):
        done = subprocess.run(["cmake", *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    for folder in ("keys", "others"):
        assert apserver("keygen", tmp_path / folder, "--client", "alice").returncode == 0
    endpoint = f"tcp://127.0.0.1:{free_port()}"

    def run(options, status):
        served = SERVED.replace("apserver", f"apserver {endpoint} timeout 20 {options}")
        script = ALLOY + NATIVE + ENERGY + "plugin load build/apserverplugin.so\n" + served + ENERGY
        return run_lammps(tmp_path, script, command="lmp", status=status, ranks=2 - status)

    with zmq_server(nickel, "--cores", 1, "--keys", tmp_path / "keys", endpoint=endpoint):
        native, served = run("key keys/alice.key", 0).results
        assert served == pytest.approx(native, abs=1e-8)
        for options in ("", "key others/alice.key"):
            assert re.search("ERROR: .*(refused this client|need a key)", run(options, 1).stdout)


@pytest.mark.parametrize("forces", [SERVED, "fix apserver all external pf/callback 1 1\n"])
@pytest.mark.parametrize("before", ["", "run 0\n"])
def test_an_error_names_atoms_by_their_ids(run_lammps, tmp_path, all_fast, forces, before):
    script = ALLOY + "group gone id 3 4\ndelete_atoms group gone compress no\n" + forces + before
    script += "set atom 7 x 1 y 1 z 1\nset atom 90 x 1 y 1 z 1\nrun 0\n"
    status = 1 if forces == SERVED else 2
    done = run_lammps(tmp_path, script, "--server", all_fast.endpoint, status=status)
    assert "atoms 7 and 90 overlap" in done.text


def test_the_bonds_of_one_pair_of_types_cannot_be_scaled(run_lammps, tmp_path, all_fast):
    script = "variable half equal 0.5\nfix fade all adapt 1 pair apserver scale 1 2 v_half\nrun 0\n"
    done = run_lammps(tmp_path, ALLOY + SERVED + script, "--server", all_fast.endpoint, status=1)
    assert "scale * *" in done.text


@pytest.mark.parametrize("ranks", [1, 2])
def test_only_gives_one_model(run_lammps, tmp_path, config, slab_atoms, ranks):
    ase.io.write(tmp_path / "data", slab_atoms, format="lammps-data")
    options = "--config", config, "--only", "precise", "--cores", 1
    (found,) = run_lammps(tmp_path, COPPER + ENERGY, *options, ranks=ranks).results
    assert found == pytest.approx(oracles.pyace_results(CU_ACE, slab_atoms)[0].sum(), abs=1e-6)


def test_a_default_set_up_has_no_pairs_to_warn_of(run_lammps, tmp_path, default_calibration):
    ase.io.write(tmp_path / "data", copper(3), format="lammps-data")
    script = COPPER + ENERGY + "replicate 2 1 1\n" + ENERGY
    done = run_lammps(tmp_path, script, "--config", default_calibration / "apserver.toml")
    assert done.results[1] == pytest.approx(2 * done.results[0]) and "airs" not in done.text


def test_one_command_builds_the_plugin_and_refuses_other_headers(run_lammps, tmp_path, all_fast):
    def build(*options):
        command = program("apserver-lammps"), "--build-plugin", program("lmp"), *options
        return subprocess.run(command, capture_output=True, text=True)

    served = SERVED.replace("apserver", f"apserver {all_fast.endpoint}")
    script = f"plugin load {build().stdout}" + ALLOY + served + ENERGY + "clear\n"
    found = run_lammps(tmp_path, script + ALLOY + NATIVE + ENERGY, command="lmp").results
    assert found[0] == pytest.approx(found[1], rel=1e-9)

    other = shutil.copytree(wheel_file("lammps", "pair.h").parent, tmp_path / "a/include/lammps")
    assert "does not say which LAMMPS" in build("--headers", other).stderr
    (other / "version.h").write_text('#define LAMMPS_VERSION "29 Aug 2024"\n')
    done = build("--headers", other)
    assert done.returncode == 2 and "headers of LAMMPS 29 Aug 2024, and not of" in done.stderr


def test_under_pmix_the_wheel_says_what_is_wrong(run_lammps, tmp_path, all_fast):
    pmix = {**os.environ, "PMIX_RANK": "1", "PMIX_NAMESPACE": "slurm.pmix.1.0"}
    done = run_lammps(tmp_path, ALLOY + SERVED + ENERGY, "--server", all_fast.endpoint, env=pmix)
    assert "not of the same MPI" in done.stderr
