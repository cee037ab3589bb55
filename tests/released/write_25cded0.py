r"""Write the files in 25cded0/, with the apserver of that commit and PyTorch.

As for e835f33, the files are a promise to users. From the top of the repository:

    mkdir OLD WORK && git archive 25cded0 | tar -x -C OLD
    PYTHONPATH=$PWD/OLD:$PWD/OLD/clients:$PWD/tests python -P -m released.write_25cded0 WORK

It replaces nothing, so move 25cded0/ away first. Calibrations in WORK are used again. Of their
files, only those that a set-up reads are kept, and not the ACE, which the `lammps` wheel has.
"""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from released.common import (
    FIELDS,
    SECOND,
    displaced,
    fingerprints_of,
    keys_of,
    read_json,
    request_for,
    restart_energy,
)
from support.processes import program
from support.systems import CU_ACE, CU_EAM, WHEEL, slab, write_config

import apserver

GUPTA = f"{Path(__file__).parents[2] / 'examples/network/gupta.py'}:Gupta"
READ = "apserver.toml", "calibration.json", "structure.extxyz", "triplets.json", "novelty.json"
RESTART = """units metal
lattice fcc 3.63
region box block 0 2 0 2 0 3
create_box 1 box
create_atoms 1 box
pair_style apserver
pair_coeff * * Cu
run 0
group one id 7
displace_atoms one move 1.2 0.3 0.1 units box
group gone id 30
delete_atoms group gone
run 0
write_restart ${name}
"""


def calibrate(work, name, precise, kept):
    """Return the names of all files, and the keys of the report."""
    if not (work / name / "apserver.toml").exists():
        ase.io.write(work / "start.extxyz", slab((3, 3, 10), 0))
        options = "--precise", precise, "--temperature", "300", "-o", name
        command = program("apserver"), "calibrate", "start.extxyz", *options
        subprocess.run(command, cwd=work, check=True)
    Path(name).mkdir()
    for file in kept:
        shutil.copy(work / name / file, name)
    return {
        "files": sorted(path.name for path in (work / name).iterdir()),
        "keys": sorted(keys_of(read_json(work / name / "calibration.json"))),
    }


def write_variants():
    default, network = (Path(n, "apserver.toml").read_text() for n in ("default", "network"))
    Path("default/mixed.toml").write_text('precision = "mixed"\n' + default)
    auto = network.replace("energy_offset = { Cu = 0.0 }", 'energy_offset = "auto"')
    Path("network/auto.toml").write_text(auto)
    # So that the seam term is also held where there is no PyTorch.
    head, _, rest = network.partition("[precise]")
    tail = rest[rest.index("[switching]") :]
    Path("network/with-eam.toml").write_text(f'{head}[precise]\nfile = "{CU_EAM.name}"\n\n{tail}')


def write_results(cases):
    arrays = {}
    for name in cases:
        atoms = request_for(config := Path(f"{name}.toml"))
        with apserver.load(config, cores=1) as potential:
            results = {name: potential.compute(atoms.positions, atoms.cell[:])}
            if name == "default/mixed":
                atoms = ase.io.read("default/structure.extxyz")
                results["at rest"] = potential.compute(atoms.positions, atoms.cell[:])
        for key, result in results.items():
            arrays |= {f"{key}:{field}": getattr(result, field) for field in FIELDS}
            print(key, np.histogram(result.switching, [0, 1e-9, 1 - 1e-9, 1])[0])
    np.savez_compressed("results.npz", **arrays)


def write_audit_frames(work):
    """A whole frame, and then a ball from a large one."""
    keys = {"d_lo": 50.0, "d_hi": 60.0, "tail": "[audit]\nstress = inf\n"}
    for size in 3, 10:
        atoms = displaced(bulk("Cu", a=3.63, cubic=True) * size, 0.02)
        atoms.append("Cu")
        atoms.positions[-1] = 3.63 * np.array([1.5, 2.5, 0.5])
        config = write_config(work / "audit", atoms, WHEEL / "Cu_zhou.eam.alloy", CU_EAM, **keys)
        with apserver.load(config, cores=1) as potential:
            potential.compute(atoms.positions, atoms.cell[:])
    saved = work / "audit/apserver-audit.extxyz"
    Path("apserver-audit.extxyz.gz").write_bytes(gzip.compress(saved.read_bytes(), mtime=0))
    frames = ase.io.read(saved, ":")
    saved.unlink()
    return [[len(f), int(f.arrays.get("audit_core", np.ones(len(f))).sum())] for f in frames]


def write_restarts():
    """One rank writes format 1, and two write format 2."""
    Path("restart").mkdir()
    ase.io.write("restart/structure.extxyz", bulk("Cu", a=3.63, cubic=True))
    Path("restart/apserver.toml").write_text(
        f'version = 1\nstructure = "structure.extxyz"\n\n[fast]\nfile = "{CU_EAM.name}"\n\n'
        '[precise]\nfile = "Cu_zhou.eam.alloy"\n\n[switching]\nlattice = "fcc"\nd_lo = 0.7\n'
        'd_hi = 30.0\nr_lo = 3.5\nr_hi = 6.0\n\n[audit]\nmode = "off"\n'
    )
    Path("restart/write.lmp").write_text(RESTART)
    for ranks in "12":
        command = program("mpiexec"), "-n", ranks, program("apserver-lammps"), "-in", "write.lmp"
        options = "--config", "apserver.toml", "-var", "name", f"format-{ranks}.restart"
        subprocess.run([*command, *options], cwd="restart", check=True)
    names = "format-1.restart", "format-2.restart"  # LAMMPS gave their atoms other IDs
    return {name: restart_energy(Path("restart"), name, 1) for name in names}


def main(work):
    print(f"using {apserver.__file__}")
    (draft := work / "draft").mkdir()
    os.chdir(draft)
    expected = {
        "default": calibrate(work, "default", CU_ACE.name, READ),
        "network": calibrate(work, "network", GUPTA, (*READ, "seam.json", "gupta.py")),
    }
    write_variants()
    plain = ["default/apserver", "default/mixed", "network/with-eam"]
    write_results([*plain, "network/apserver", "network/auto"])
    expected["fingerprints"] = {name: fingerprints_of(Path(f"{name}.toml")) for name in plain}
    expected["audit_frames"] = write_audit_frames(work)
    expected["restart_energy"] = write_restarts()
    Path("expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    left_out = "*.log", "log.*", ".*", "energy", "read.lmp", "apserver-audit.extxyz", "__pycache__"
    shutil.copytree(draft, SECOND, ignore=shutil.ignore_patterns(*left_out))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
