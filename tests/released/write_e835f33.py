r"""Write the files in e835f33/, with the apserver of that commit.

The files are a promise to users: if a test of them fails, mend the code and leave them alone. A
later release gets a folder and a script of its own. From the top of the repository:

    mkdir OLD WORK && git archive e835f33 | tar -x -C OLD
    PYTHONPATH=$PWD/OLD:$PWD/OLD/clients:$PWD/OLD/tests:$PWD/tests \
        python -P -m released.write_e835f33 WORK

It replaces nothing, so move e835f33/ away first. A calibration in WORK/cal is used again. Keys, ids
and times differ from run to run. The server's folder is cut from the paths in the run record.

Two of the calibration's files are left out: the copy of the ACE, which is not ours and is found in
the `lammps` wheel, and the plots, which nothing reads. Its EAM is stored gzipped. The keys are
throwaway ones that guard nothing.
"""

import gzip
import hashlib
import json
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from released.common import (
    FIELDS,
    STORED,
    displaced,
    fingerprints_of,
    keys_of,
    lammps_energy,
    metrics_at,
    packed,
    raw_socket,
    read_json,
    request_for,
    write_large,
)
from support.made_up import write_alloy_ace, write_seam
from support.processes import apserver as command
from support.processes import free_port, zmq_server
from support.systems import CU_ACE, CU_EAM, sheared, slab

import apserver
from apserver_clients import Client, ServerError

COPPER = CU_EAM.name, CU_ACE.name
ALLOY = "NiAlH_jea.eam.alloy", "made-up.yace"
CSP = 'lattice = "fcc"\nd_lo = 0.7\nd_hi = 3.0\nr_lo = 3.5\nr_hi = 6.0\n'
HALO = 'aggregate = "halo"\nd_lo = 0.5\nd_hi = 6.0\nr_lo = 2.0\nr_hi = 5.5\n'
AUTO = 'energy_offset = "auto"\n'
FIXED = """
[[switching.fixed]]
region = { z = [-inf, 11.5] }
value = 1.0

[[switching.fixed]]
species = "Al"
region = { centre = [0, 0, 20], radius = 5 }
value = 0.25

[[switching.fixed]]
indices = [0, 50]
value = 0.0
"""
# The structure, the potentials, more of [fast], and [switching].
CASES = {
    "csp": ("slab", COPPER, AUTO, CSP),
    "defaults": ("slab", COPPER, "", 'lattice = "fcc"\nd_lo = 0.7\nd_hi = 3.0\nr_hi = 5.0\n'),
    "ties": ("perfect", COPPER, "energy_offset = -0.15\n", CSP + "reference = 0.05\n"),
    "thin": ("thin", COPPER, AUTO, CSP),
    "triclinic": ("triclinic", COPPER, AUTO, CSP),
    "halo": (
        "slab",
        COPPER,
        AUTO,
        f'descriptor = "moments"\nlattice = "fcc"\ng_lo = 0.3\ng_hi = 12.0\n{HALO}',
    ),
    "strain": (
        "triclinic",
        COPPER,
        AUTO,
        'descriptor = [{ name = "moments" }, { name = "strain", scale = 10, reference = 0.003 }]\n'
        f"lattice_constant = 3.62\n{CSP}",
    ),
    "bcc-csp": ("bcc", COPPER, AUTO, CSP.replace("fcc", "bcc")),
    "bcc-strain": (
        "bcc",
        COPPER,
        AUTO,
        'descriptor = [{ name = "moments" }, { name = "strain", scale = 10 }]\n'
        + CSP.replace("fcc", "bcc"),
    ),
    "species": ("alloy", ALLOY, AUTO, f'descriptor = "species"\nspecies = ["Al"]\n{HALO}'),
    "alloy": (
        "alloy",
        ALLOY,
        'energy_offset = { Ni = 0.1, Al = -0.2 }\nseam = "made-up-seam.json"\n',
        CSP + FIXED,
    ),
    "alloy-gap": ("alloy", ALLOY, f'{AUTO}seam = "made-up-seam.json"\n', CSP),
    **{
        mode: ("perfect", COPPER, AUTO, f'{CSP}nonconservative = "{mode}"\n')
        for mode in ("no-gradient", "force-mixing", "fresh-pairs")
    },
}
# Each takes a server's start. With "csp" they reach every part of the model's fingerprint.
SERVED = "ties", "strain", "species", "alloy", "force-mixing", "calibrated/apserver"
REFERENCE = "apserver-reference.extxyz"
LAMMPS_INPUT = """units metal
lattice fcc 3.63
region box block 0 2 0 2 0 3
create_box 1 box
create_atoms 1 box
mass 1 63.546
group one id 7
displace_atoms one move ${shift} 0.3 0.1 units box
fix apserver all external pf/callback 1 1
run 0
print "$(pe:%.17g)" file energy
"""


def structures():
    perfect = slab((1, 2, 6), 0)
    alloy = displaced(bulk("Ni", a=3.6, cubic=True) * (2, 2, 6), 0.05, seed=3)
    alloy.symbols[[2, 5, 11, 27, 30, 33, 53, 58, 79]] = "Al"
    alloy.center(vacuum=9.0, axis=2)
    bcc = bulk("Cu", "bcc", a=2.88, cubic=True) * (2, 2, 8)
    bcc.center(vacuum=9.0, axis=2)
    thin = slab((1, 1, 7), 0)
    thin.pbc[2] = False
    return {
        "slab": displaced(slab((2, 2, 6), 0), 0.05, seed=4),
        "perfect": perfect,
        "thin": thin,
        "triclinic": sheared(displaced(perfect, 0.05, seed=5)),
        "bcc": bcc,
        "alloy": alloy,
    }


def config_text(structure, potentials, fast, switching):
    return (
        f'version = 1\nstructure = "{structure}.extxyz"\n\n[fast]\nfile = "{potentials[0]}"\n{fast}'
        f'\n[precise]\nfile = "{potentials[1]}"\n\n[switching]\n{switching}'
    )


def write_inputs():
    for name, atoms in structures().items():
        plain = Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        ase.io.write(f"{name}.extxyz", plain)
    for name, case in (CASES | {"large": ("large", COPPER, AUTO, CSP)}).items():
        Path(f"{name}.toml").write_text(config_text(*case))
    write_alloy_ace(Path(ALLOY[1]))
    write_seam(Path("made-up-seam.json"), ["Al", "Ni"])
    write_large(Path())
    Path("in.lmp").write_text(LAMMPS_INPUT)
    command("keygen", "keys", "--client", "alice", "--client", "bob").check_returncode()


def calibrate(work):
    if not (work / "cal/apserver.toml").exists():
        ase.io.write(work / "start.extxyz", slab((3, 3, 10), 0))
        options = "--precise", CU_ACE.name, "--temperature", 300, "-o", "cal", "--cores", 1
        command("calibrate", "start.extxyz", *options, cwd=work).check_returncode()
    left_out = shutil.ignore_patterns(CU_ACE.name, "calibration.png")
    shutil.copytree(work / "cal", "calibrated", ignore=left_out)
    return {
        "files": sorted(path.name for path in (work / "cal").iterdir()),
        "keys": sorted(keys_of(read_json(work / "cal/calibration.json"))),
    }


def write_results():
    arrays = {}
    for name in [*CASES, "calibrated/apserver", "large"]:
        atoms = request_for(config := Path(f"{name}.toml"))
        with apserver.load(config, cores=1) as potential:
            result = potential.compute(atoms.positions, atoms.cell[:])
        for field in ("energy", "virial") if name == "large" else FIELDS:
            arrays[f"{name}:{field}"] = getattr(result, field)
        switching = result.switching
        fast, precise = (switching == 1).sum(), (switching == 0).sum()
        print(f"{name}: {fast} fast, {len(atoms) - fast - precise} mixed, {precise} precise")
    np.savez_compressed("results.npz", **arrays)


def conversation(endpoint):
    exchanges = []

    def ask(op, *arrays, protocol=1, **keys):
        header = json.dumps({"protocol": protocol, "op": op, **keys}).encode()
        socket.send_multipart(request := [header, *(array.tobytes() for array in arrays)])
        reply = socket.recv_multipart()
        exchanges.append({"request": packed(request), "reply": packed(reply)})
        return json.loads(reply[0])

    def open_own(name, **keys):
        atoms = ase.io.read(f"{name}.extxyz")
        structure = {"elements": ["Cu"], "pbc": atoms.pbc.tolist()}
        frames = np.zeros(len(atoms), "<i4"), atoms.positions, atoms.cell[:]
        return ask("open", *frames, structure=structure, name=name, **keys)["simulation"]

    atoms, thin = request_for(Path("csp.toml")), request_for(Path("thin.toml"))
    small = thin.positions, thin.cell[:]
    with raw_socket(endpoint) as socket:
        ask("structure")
        ask("compute", atoms.positions, atoms.cell[:])
        ask("close", simulation=ask("open")["simulation"])
        ask("close", simulation=open_own("triclinic"))
        own = open_own("thin", fixed=[{"indices": [0], "value": 1}])
        ask("compute", *small, simulation=own, want=["descriptor", "atom_energies", "switching"])
        ask("compute", small[0][:2], small[1], simulation=own)
        ask("close", simulation=own)
        ask("compute", *small, simulation=own)
        ask("compute")
        ask("status", colour="red")
        ask("status", protocol=0)
    return exchanges


def serve():
    port, atoms = free_port(), request_for(Path("csp.toml"))
    # That release measured "auto" anew for each reference, which was a fault.
    Path("served.toml").write_text(Path("csp.toml").read_text().replace('"auto"', "-0.15"))
    with zmq_server(Path("served.toml"), "--cores", 1, "--metrics", port) as server:
        write_json("conversation.json", conversation(server.endpoint))
        with Client(server.endpoint) as client:
            status = client.status()
        found = {"status_keys": sorted(keys_of(status)), "metrics": metrics_at(port)}
        # The reference is written with the atom near its site, and read with it far away.
        lammps_energy(Path(), server.endpoint, "-var", "shift", "0.1")
        found["lammps_energy"] = lammps_energy(
            Path(), server.endpoint, "-var", "shift", "1.2", "--reference", REFERENCE
        )
    shutil.rmtree("apserver-refused")
    options = "--cores", 1, "--record", "run.json", "--refused", "refused"
    with zmq_server(Path("csp.toml"), *options) as server, Client(server.endpoint) as client:
        client.open(name="stored run")
        for _ in range(3):
            client.compute(atoms.positions, atoms.cell[:])
        atoms.positions[7] = atoms.positions[3] + 0.01
        with suppress(ServerError):
            client.compute(atoms.positions, atoms.cell[:])
    record = Path("run.json")
    record.write_text(record.read_text().replace(f"{Path.cwd()}/", ""))
    return found


def phases():
    """Only a set-up with a seam term has them all."""
    atoms = request_for(config := Path("calibrated/apserver.toml"))
    with zmq_server(config, "--cores", 1) as server, Client(server.endpoint) as client:
        client.compute(atoms.positions, atoms.cell[:])
        return sorted(client.status()["simulations"][-1]["phase_seconds"])


def write_json(name, content):
    Path(name).write_text(json.dumps(content, indent=1) + "\n")


def main(work):
    print(f"using {apserver.__file__}")
    (draft := work / "draft").mkdir()
    os.chdir(draft)
    write_inputs()
    expected = {"cases": [*CASES, "calibrated/apserver"], "calibration": calibrate(work)}
    write_results()
    expected |= serve()
    expected["fingerprints"] = {name: fingerprints_of(Path(f"{name}.toml")) for name in SERVED}
    expected["wheel"] = {
        name: hashlib.sha256((CU_ACE.parent / name).read_bytes()).hexdigest()
        for name in (*COPPER, ALLOY[0])
    }
    expected["phases"] = phases()
    write_json("expected.json", expected)
    eam = Path("calibrated/fast.eam.fs")
    Path(f"{eam}.gz").write_bytes(gzip.compress(eam.read_bytes(), mtime=0))
    left_out = shutil.ignore_patterns("*.log", "log.*", ".*", "energy", "large.extxyz", eam.name)
    shutil.copytree(draft, STORED, ignore=left_out)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
