"""Files that the release e835f33 wrote still open, and mean what they meant.

If one of these fails, mend the code: users have such files, and restart from them.
"""

import gzip
import hashlib
import json
import shutil

import ase.io
import numpy as np
import pytest
from released.common import (
    FIELDS,
    STORED,
    assert_close,
    fingerprints_of,
    keys_of,
    lammps_energy,
    metrics_at,
    raw_socket,
    read_json,
    request_for,
    unpacked,
    write_large,
)
from support.processes import apserver as command
from support.processes import free_port, zmq_server
from support.systems import CU_ACE, mixes_unfitted_models

import apserver
from apserver.ase import InProcessCalculator
from apserver_clients import Client, NoAnswerError
from apserver_clients.ase import APServerCalculator

EXPECTED = read_json(STORED / "expected.json")
with np.load(STORED / "results.npz") as file:
    RESULTS = dict(file)


def assert_results(folder, name, fields):
    atoms = request_for(config := folder / f"{name}.toml")
    with apserver.load(config, cores=1) as potential:
        result = potential.compute(atoms.positions, atoms.cell[:])
    for field in fields:
        assert_close(getattr(result, field), RESULTS[f"{name}:{field}"], field)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A copy, since servers write beside their configuration."""
    folder = shutil.copytree(STORED, tmp_path_factory.mktemp("released") / "files")
    eam = folder / "calibrated/fast.eam.fs"
    eam.write_bytes(gzip.decompress(eam.with_suffix(".fs.gz").read_bytes()))
    return folder


@pytest.fixture(scope="module")
def server(folder):
    port = free_port()
    with zmq_server(folder / "served.toml", "--cores", 1, "--metrics", port) as process:
        process.metrics_port = port
        yield process


def test_the_wheel_has_the_potentials_that_gave_the_results():
    """If it does not, the other failures here are no fault of apserver's."""
    for name, digest in EXPECTED["wheel"].items():
        assert hashlib.sha256((CU_ACE.parent / name).read_bytes()).hexdigest() == digest, name


@pytest.mark.parametrize("name", EXPECTED["cases"])
def test_a_configuration_gives_the_same_results(folder, name):
    assert_results(folder, name, FIELDS)


def test_the_energy_gap_samples_the_same_atoms_of_a_large_structure(folder):
    write_large(folder)
    assert_results(folder, "large", ("energy", "virial"))


@pytest.mark.parametrize("name", EXPECTED["fingerprints"])
@pytest.mark.slow
def test_a_client_finds_the_same_fingerprints_after_an_upgrade(folder, name):
    assert fingerprints_of(folder / f"{name}.toml") == EXPECTED["fingerprints"][name]


def test_recorded_requests_get_the_recorded_replies(server):
    """Ids and the wording of errors are free, and a reply may gain keys."""
    ids = {}
    with raw_socket(server.endpoint) as socket:
        for exchange in read_json(STORED / "conversation.json"):
            request, (header, *frames) = unpacked(exchange["request"]), unpacked(exchange["reply"])
            if old := json.loads(request[0]).get("simulation"):
                request[0] = request[0].replace(f'"{old}"'.encode(), f'"{ids[old]}"'.encode())
            socket.send_multipart(request)
            reply, *found_frames = socket.recv_multipart()
            found, what = json.loads(reply), exchange["request"][0]
            for key, value in json.loads(header).items():
                assert key in found, (what, found)
                if key == "simulation":
                    ids[value] = found[key]
                elif key == "error":
                    assert found[key]["type"] == value["type"], what
                    assert found[key]["message"], what
                elif key == "energy":
                    assert_close(found[key], value, what)
                else:
                    assert found[key] == value, (what, key)
            assert ("error" in found) == ("error" in json.loads(header)), (what, found)
            if "energy" in found:
                for new, old in zip(found_frames, frames, strict=True):
                    assert_close(np.frombuffer(new, "<f8"), np.frombuffer(old, "<f8"), what)
            else:
                assert found_frames == frames, what


@mixes_unfitted_models
def test_status_and_metrics_keep_their_names(folder, server):
    atoms = request_for(folder / "csp.toml")
    with Client(server.endpoint) as client:
        client.compute(atoms.positions, atoms.cell[:])
        status = json.loads(command("status", server.endpoint, "--json", "--timeout", 60).stdout)
        metrics = metrics_at(server.metrics_port)
    assert set(EXPECTED["status_keys"]) - keys_of(status) == set()
    assert {name: metrics.get(name) for name in EXPECTED["metrics"]} == EXPECTED["metrics"]


def test_the_phases_keep_their_names(folder):
    atoms = request_for(config := folder / "calibrated/apserver.toml")
    with zmq_server(config, "--cores", 1) as server, Client(server.endpoint) as client:
        client.compute(atoms.positions, atoms.cell[:])
        phases = client.status()["simulations"][-1]["phase_seconds"]
    assert set(EXPECTED["phases"]) - set(phases) == set()


@mixes_unfitted_models
def test_ase_keeps_lambda_in_its_results(folder):
    atoms = request_for(config := folder / "csp.toml")
    with zmq_server(config, "--cores", 1) as own:
        for calculator in APServerCalculator(own.endpoint), InProcessCalculator(config, cores=1):
            with calculator as atoms.calc:
                assert_close(atoms.get_potential_energy(), RESULTS["csp:energy"])
                assert_close(calculator.results["lambda"], RESULTS["csp:switching"])


def test_a_reference_file_of_lammps_gives_the_same_pairs(folder, server):
    """An atom has moved so far that its present pairs give another energy."""

    def energy(reference):
        options = "-var", "shift", "1.2", "--reference", reference
        return lammps_energy(folder, server.endpoint, *options)

    assert_close(energy("apserver-reference.extxyz"), EXPECTED["lammps_energy"])
    assert abs(energy("new.extxyz") - EXPECTED["lammps_energy"]) > 1e-6


def test_key_files_still_let_in_those_on_the_list(folder):
    keys, endpoint = folder / "keys", f"tcp://127.0.0.1:{free_port()}"
    with zmq_server(folder / "thin.toml", "--cores", 1, "--keys", keys, endpoint=endpoint):
        for name in ("alice", "bob"):
            with Client(endpoint, key=keys / f"{name}.key", timeout=60) as client:
                assert len(client.structure().symbols) == len(RESULTS["thin:forces"])
        lines = (keys / "allowed_clients").read_text().splitlines(keepends=True)
        (keys / "allowed_clients").write_text("".join(x for x in lines if x[:4] != "bob "))
        with (
            Client(endpoint, key=keys / "bob.key", timeout=20) as client,
            pytest.raises(NoAnswerError),
        ):
            client.status()


def test_a_run_record_is_still_rendered(folder):
    done = command("report", folder / "run.json")
    assert done.returncode == 0, done.stderr
    page = (folder / "run.html").read_text()
    for text in ("stored run", "csp.toml", "atoms 3 and 7 overlap"):
        assert text in page
    assert page.count("<img") >= 4


@pytest.mark.slow
def test_a_refused_request_is_replayed(folder):
    """It is refused for the same reason, and with the atom put back it has the stored answer."""
    (saved,) = (folder / "refused").iterdir()
    config, out = folder / "csp.toml", folder / "out.extxyz"
    done = command("eval", config, saved, "-o", out, "--cores", 1)
    assert (done.returncode, "atoms 3 and 7 overlap" in done.stderr) == (2, True), done.stderr
    lines = saved.read_text().splitlines()
    lines[2 + 7] = "Cu {!r} {!r} {!r}".format(*request_for(config).positions[7].tolist())
    (mended := folder / "mended.extxyz").write_text("\n".join(lines) + "\n")
    done = command("eval", config, mended, "-o", out, "--cores", 1)
    assert done.returncode == 0, done.stderr
    atoms = ase.io.read(out)
    assert atoms.get_potential_energy() == pytest.approx(RESULTS["csp:energy"], abs=1e-7)
    np.testing.assert_allclose(atoms.arrays["lambda"], RESULTS["csp:switching"], atol=1e-7)
