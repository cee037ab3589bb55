"""The divided step on more ranks than cores, and a model.  Usage: scaling.py CONFIG [STUDY ...]

CONFIG has some 50,000 atoms of one element in a periodic box, of which each rank gets a copy.

    two     the time of day: two ranks beside one, through a socket and in LAMMPS
    serve   each rank's processor time, memory and bytes on 2 to 32 ranks
    lammps  the same, with LAMMPS's ranks
    corner  the same, with all precise atoms in one corner
    model   fit the work of a rank to those runs and to smaller regions, and extend it
"""

import json
import math
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.build import bulk
from harness import interleaved, served, structure_of, with_structure
from scipy.optimize import nnls

SCRIPTS = Path(sysconfig.get_path("scripts"))
ONE_RANK = Path(__file__).with_name("one_rank.py")
COPIES = {2: (2, 1, 1), 4: (2, 2, 1), 8: (2, 2, 2), 16: (4, 2, 2), 32: (4, 4, 2)}
STEPS, MEASURED = 14, 6  # the first steps find the costs, by which the jobs are shared
QUIET = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # or else LAMMPS's own waits spin
CORNER = "[[switching.fixed]]\nregion = { x = [0, 60], y = [0, 60], z = [0, 60] }\nvalue = 0.0\n"
# The model's machine: nodes of 64 cores with 25 GB/s and 3 µs, of which a rank gets its share.
NODE, BANDWIDTH, LATENCY = 64, 25e9, 3e-6
CORES = 128, 512, 2048, 10_000


@contextmanager
def unaudited(config: Path, atoms: Any, tail: str = "") -> Iterator[Path]:
    with with_structure(config, atoms) as own:
        own.write_text(f'{own.read_text()}\n{tail}[audit]\nmode = "off"\n')
        yield own


def launcher(ranks: int) -> list[str]:
    return [str(SCRIPTS / "mpiexec"), "-n", str(ranks)]


def run_lammps(config: Path, copies: tuple[int, ...], steps: int, command: list[str]) -> float:
    """Return the seconds of a step. The configuration's structure stays one copy."""
    atoms, folder = structure_of(config), config.parent
    ase.io.write(folder / "data", atoms, format="lammps-data", masses=True)
    (folder / "in").write_text(
        f"units metal\nprocessors {' '.join(map(str, copies)) if len(copies) == 3 else '* * *'}\n"
        f"read_data data\nreplicate {' '.join(map(str, (*copies, 1, 1)[:3]))}\n"
        f"pair_style apserver\npair_coeff * * {atoms.symbols[0]}\nfix nve all nve\n"
        f"run 2\nrun {steps}\n"
    )
    command = [*command, "-in", "in", "--config", str(config), "--cores", "1"]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | QUIET, capture_output=True, text=True, check=True
    )
    return float(re.findall(r"Loop time of (\S+)", done.stdout)[-1]) / steps


@contextmanager
def metered(ranks: int) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """Yield a command, and a table that afterwards has each figure by rank."""
    figures: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        yield [*launcher(ranks), sys.executable, str(ONE_RANK), folder], figures
        found = [json.loads(Path(folder, f"{rank}.json").read_text()) for rank in range(ranks)]
    for key in found[0]["steps"][-1]:
        figures[key] = np.median([[s[key] for s in own["steps"][-MEASURED:]] for own in found], 1)
    figures["peak"] = np.array([own["peak"] for own in found])


@cache
def in_lammps(config: Path, ranks: int) -> dict[str, Any]:
    with metered(ranks) as (command, figures), unaudited(config, structure_of(config)) as own:
        run_lammps(own, COPIES[ranks], STEPS, [*command, "lammps"])
    return figures


def in_turn(config: Path, jobs: list[tuple[int, Any]], tail: str = "") -> list[dict[str, Any]]:
    """Serve each job's atoms on its ranks. They take turns, as the machine's speed wanders."""
    steps, found = [], []
    with ExitStack() as stack:
        for ranks, atoms in jobs:
            command, figures = stack.enter_context(metered(ranks))
            own = stack.enter_context(unaudited(config, atoms, tail))
            peer = stack.enter_context(served(own, 1, "--pool", "mpi", command=command))
            steps.append(partial(peer.exchange, peer.pack(atoms.positions, atoms.cell)))
            found.append(figures)
        interleaved(steps, STEPS)
    return found


def perfect_like(atoms: Any) -> Any:
    cube = bulk(atoms.symbols[0], cubic=True)
    crystal = cube * round((len(atoms) / len(cube)) ** (1 / 3))
    crystal.set_cell(atoms.cell, scale_atoms=True)
    crystal.rattle(0.04)
    return crystal


def show(name: str, own: dict[str, Any]) -> None:
    work, sent, peak = 1e3 * own["seconds"], own["bytes"] / 1e6, own["peak"] / 1e6
    print(
        f"{name}, {len(work)} ranks: busiest {work.max():.0f} ms, mean {work.mean():.0f},",
        f"first {work[0]:.0f}; {own['ghosts'].max():.0f} ghosts; {sent[1:].max():.1f} MB sent;",
        f"peak memory {peak[0]:.0f} MB on the first rank and up to {peak[1:].max():.0f} on others",
        flush=True,
    )


def serve(config: Path) -> None:
    for own in in_turn(config, [(n, structure_of(config) * COPIES[n]) for n in (2, 8, 32)]):
        show("serve", own)


def lammps(config: Path) -> None:
    for ranks in COPIES:
        show("LAMMPS", in_lammps(config, ranks))


def corner(config: Path) -> None:
    crystal = perfect_like(structure_of(config))
    for ranks in 8, 32:
        show("corner", in_turn(config, [(ranks, crystal * COPIES[ranks])], CORNER)[0])


def two(config: Path) -> None:
    """One rank has one core. Beside it is what the machine gives two separate servers."""
    atoms, program = structure_of(config) * COPIES[2], [sys.executable, "-m", "apserver"]
    with (
        unaudited(config, atoms) as own,
        served(own, 1) as one,
        served(own, 1) as twin,
        served(own, 1, "--pool", "mpi", command=[*launcher(2), *program]) as pair,
        ThreadPoolExecutor() as side,
    ):
        request = one.pack(atoms.positions, atoms.cell)

        def both() -> None:
            list(side.map(lambda peer: peer.exchange(request), (one, twin)))

        times = interleaved(
            [partial(one.exchange, request), partial(pair.exchange, request), both], 9, 3
        )
    gain, limit = np.median(times[:, :1] / times[:, 1:], axis=0)
    print(f"serve: two ranks give {gain:.2f}, two separate servers {2 * limit:.2f}", flush=True)
    with unaudited(config, structure_of(config)) as own:
        times = [
            [
                run_lammps(own, (2,), 20, [*launcher(n), str(SCRIPTS / "apserver-lammps")])
                for n in (1, 2)
            ]
            for _ in range(3)
        ]
    print(f"LAMMPS: two ranks give {np.median([a / b for a, b in times]):.2f}", flush=True)


def model(config: Path) -> None:
    """work = fixed + a × atoms + b × ghosts + c × messages, for the mean rank of each run."""
    atoms = structure_of(config)
    *small, whole = in_turn(config, [(8, atoms), (32, atoms), (18, atoms * 2)])
    runs = [*(in_lammps(config, ranks) for ranks in COPIES), *small]
    terms = np.array(
        [[1, *(own[key][1:].mean() for key in ("atoms", "ghosts", "messages"))] for own in runs]
    )
    work = np.array([own["seconds"][1:].mean() for own in runs])
    costs, _ = nnls(terms / work[:, None], np.ones(len(work)))
    print(
        "seconds a step, an atom, a ghost and a message:",
        costs,
        "misfits:",
        (terms @ costs / work - 1).round(2),
    )

    last, density = runs[len(COPIES) - 1], len(atoms) / atoms.get_volume()
    own, ghosts = last["atoms"].mean(), last["ghosts"].mean()
    depth = (np.cbrt((own + ghosts) / density) - np.cbrt(own / density)) / 2
    rounds, per_ghost = (
        last["messages"].mean() / last["neighbours"].mean(),
        last["bytes"].mean() / ghosts,
    )
    unevenness, collectives = (
        last["seconds"].max() / last["seconds"].mean(),
        last["collectives"].mean(),
    )
    dealing = whole["seconds"][0] / whole["atoms"].sum()
    print(f"ghosts to {depth:.1f} Å, {rounds:.0f} rounds, {per_ghost:.0f} bytes a ghost,", end=" ")
    print(
        f"{collectives:.0f} collectives, unevenness {unevenness:.2f};",
        f"the first rank deals in {1e9 * dealing:.0f} ns an atom",
    )
    for count in 2e6, 1e8:
        for cores in CORES:
            side = np.cbrt(count / cores / density)
            ghosts = density * (side + 2 * depth) ** 3 - count / cores
            messages = rounds * ((2 * math.ceil(depth / side) + 1) ** 3 - 1)
            step = unevenness * costs @ [1, count / cores, ghosts, messages]
            step += per_ghost * ghosts * NODE / BANDWIDTH + LATENCY * (
                rounds + collectives * math.log2(cores)
            )
            step += 24 * cores * NODE / BANDWIDTH  # the table of loads
            socket = step + count * (dealing + 64 / BANDWIDTH)
            print(f"{count:.0e} atoms, {cores} cores: LAMMPS {step:.3g} s, serve {socket:.3g} s")


if __name__ == "__main__":
    given = Path(sys.argv[1]).absolute()
    for study in two, serve, lammps, corner, model:
        if study.__name__ in sys.argv[2:] or not sys.argv[2:]:
            study(given)
