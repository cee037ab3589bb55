"""What the benchmarks share. The machine's speed wanders, so they compare by interleaving."""

import json
import os
import re
import shutil
import socket
import struct
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase.io
import numpy as np

from apserver.formats.text import find_potential
from apserver.formats.units import BOHR, HARTREE
from apserver.ipi.wire import header
from apserver.setup.config import read_config

COMMAND = [sys.executable, "-m", "apserver"]


def structure_of(config: Path) -> Any:
    return ase.io.read(config.parent / read_config(config).structure, 0)


def potentials_of(config: Path) -> tuple[Path, Path]:
    settings = read_config(config)
    return tuple(
        find_potential(model.file, config, "file") for model in (settings.fast, settings.precise)
    )


@contextmanager
def with_structure(config: Path, atoms: Any) -> Iterator[Path]:
    """Yield a copy of a configuration, in a scratch folder with its files but other atoms."""
    settings = read_config(config)
    with tempfile.TemporaryDirectory() as folder:
        for path in config.parent.iterdir():
            if path.suffix == ".toml":  # callers write these, which must not go through a link
                shutil.copy(path, folder)
            elif path.name not in (settings.structure, settings.audit.frames):
                Path(folder, path.name).symlink_to(path.resolve())
        bare = ase.Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        ase.io.write(Path(folder, settings.structure), bare)
        yield Path(folder, config.name)


@contextmanager
def variant(config: Path, atoms: Any, fixed: str = "", raised: float = 0.0) -> Iterator[Path]:
    """Yield a configuration with the same potentials and thresholds for other atoms.

    `raised` is added to both d_lo and d_hi, as a multiple of d_lo.
    """
    switching, (fast, precise) = read_config(config).switching, potentials_of(config)
    keys = {key: getattr(switching, key) for key in ("lattice", "d_lo", "d_hi", "r_hi")}
    keys |= {key: keys[key] + raised * switching.d_lo for key in ("d_lo", "d_hi")}
    keys["r_lo"] = switching.inner_radius
    for entry in switching.fixed:
        if entry.species is not None:
            fixed += f"[[switching.fixed]]\nspecies = {json.dumps(entry.species)}\n"
            fixed += f"value = {entry.value}\n"
    with tempfile.TemporaryDirectory() as folder:
        ase.io.write(Path(folder) / "structure.extxyz", atoms, columns=["symbols", "positions"])
        path = Path(folder) / "apserver.toml"
        path.write_text(
            f'structure = "structure.extxyz"\n[fast]\nfile = "{fast}"\n'
            f'[precise]\nfile = "{precise}"\n[switching]\n'
            + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
            + fixed
        )
        yield path


class Peer:
    """An i-PI integrator that does as little as it can, and the server that it drives."""

    def __init__(self, connection: socket.socket, pid: int) -> None:
        self._connection, self.pid = connection, pid

    @staticmethod
    def pack(positions: Any, cell: Any) -> bytes:
        start = header("POSDATA") + (np.asarray(cell).T / BOHR).tobytes() + bytes(72)
        count = struct.pack("i", len(positions))
        return start + count + (positions / BOHR).tobytes() + header("GETFORCE")

    def exchange(self, request: bytes) -> bytes:
        self._connection.sendall(request)
        reply = self._connection.recv(len(request) - 72, socket.MSG_WAITALL)
        self.counts = self._connection.recv(*struct.unpack("i", reply[-4:]), socket.MSG_WAITALL)
        return reply

    def forces(self, request: bytes) -> Any:
        return np.frombuffer(self.exchange(request)[24:-76]).reshape(-1, 3) * (HARTREE / BOHR)

    @property
    def precise_share(self) -> float:
        counts = json.loads(self.counts)
        return 1 - counts["fast"] / sum(counts.values())

    def processes(self) -> list[Path]:
        lists = Path(f"/proc/{self.pid}/task").glob("*/children")
        pids = [self.pid, *(pid for path in lists for pid in path.read_text().split())]
        return [Path(f"/proc/{pid}") for pid in pids]


@contextmanager
def served(
    config: Path, cores: int, *options: str, command: list[str] = COMMAND, **environment: str
) -> Iterator[Peer]:
    name = f"bench{os.urandom(4).hex()}"
    command = [
        *command,
        "serve",
        str(config),
        "--ipi",
        f"unix:{name}",
        "--cores",
        str(cores),
        *options,
    ]
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"/tmp/ipi_{name}")
        listener.listen()
        listener.settimeout(1800)
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL, env=os.environ | environment)
        try:
            with listener.accept()[0] as connection:
                yield Peer(connection, process.pid)
        finally:
            os.unlink(f"/tmp/ipi_{name}")
            process.terminate()
            process.wait()


def lammps_eam(atoms: Any, path: Path) -> float:
    """Return the seconds a step of plain LAMMPS."""
    return lammps_step(Path(sysconfig.get_path("scripts")) / "lmp", atoms, "eam/fs", path, 30)


def lammps_step(program: Path | str, atoms: Any, style: str, path: Path, steps: int) -> float:
    """Return the seconds a step of any LAMMPS, with one of its own pair styles."""
    elements = sorted(set(atoms.symbols))
    script = f"units metal\nread_data data\npair_style {style}\n"
    script += f'pair_coeff * * "{path}" {" ".join(elements)}\n'
    script += f"neighbor 0.8 bin\nfix nve all nve\nrun {steps}\n"
    with tempfile.TemporaryDirectory() as folder:
        ase.io.write(Path(folder, "data"), atoms, "lammps-data", masses=True, specorder=elements)
        command = [program, "-log", "none"]
        output = subprocess.check_output(command, input=script, cwd=folder, text=True)
    return float(re.search(r"Loop time of (\S+)", output)[1]) / steps


def seconds(action: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - start


def interleaved(actions: list[Callable[[], Any]], rounds: int, repeats: int = 1) -> Any:
    """Return (rounds, actions) seconds; each entry is the median of `repeats` calls in a row."""
    return np.array(
        [
            [np.median([seconds(action) for _ in range(repeats)]) for action in actions]
            for _ in range(rounds)
        ]
    )


def use_one_core() -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
