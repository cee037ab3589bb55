"""Time and memory to read large structures and ACE files, each in a process of its own.

python benchmarks/reading.py
"""

import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ATOMS = (200_000, 2_000_000)
MEGABYTES = (3, 30)

MEASURE = """
import pathlib, re, sys, time
from apserver.models.ace.reader import read_ace
from apserver.models.ace.tables import build_tables
from apserver.formats.structure import read_structure
path, start = pathlib.Path(sys.argv[1]), time.perf_counter()
if path.suffix == ".yace":
    file = read_ace(path)
    print(f"{time.perf_counter() - start:.2f} s to read, then", end=" ")
    start = time.perf_counter()
    build_tables(file, [0])
else:
    assert len(read_structure(path, ["W"]).positions) == int(sys.argv[2])
peak = int(re.search(r"VmHWM:\\s+(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
print(f"{time.perf_counter() - start:.2f} s, peak {peak / 1000:.0f} MB")
"""


def write_structure(path: Path, count: int) -> None:
    random = np.random.default_rng(0)
    box = "0 300 xlo xhi\n0 300 ylo yhi\n0 300 zlo zhi"
    head = {
        ".extxyz": f'{count}\nLattice="300 0 0 0 300 0 0 0 300" Properties=species:S:1:pos:R:3 '
        'pbc="T T T"\n',
        ".data": f"\n{count} atoms\n1 atom types\n{box}\n\nAtoms # atomic\n\n",
        ".dump": f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{count}\nITEM: BOX BOUNDS pp pp pp\n"
        + "0 300\n" * 3
        + "ITEM: ATOMS id type x y z\n",
    }[path.suffix]
    tails = [f"{x:.8f} {y:.8f} {z:.8f}\n" for x, y, z in random.uniform(0, 300, (1000, 3))]
    ids = (1 + random.permutation(count)).tolist()
    starts = ["W "] * count if path.suffix == ".extxyz" else [f"{k} 1 " for k in ids]
    path.write_text(head + "".join(map(str.__add__, starts, itertools.cycle(tails))))


def write_yace(path: Path, megabytes: int) -> None:
    """One element, with functions of rank 4 that all differ and have random coefficients."""
    random = np.random.default_rng(0)
    lines = [
        "elements: [W]\nE0: [0]\ndeltaSplineBins: 0.001\nembeddings:",
        "  0: {ndensity: 2, FS_parameters: [1, 1, 1, 0.5], npoti: FinnisSinclair, "
        "rho_core_cutoff: 100000, drho_core_cutoff: 250}\nbonds:",
        "  [0, 0]: {nradmax: 16, lmax: 3, nradbasemax: 16, radbasename: SBessel, rcut: 5, dcut: 0, "
        "radparameters: [5], prehc: 0, lambdahc: 0, "
        f"radcoefficients: {random.normal(size=(16, 4, 16)).tolist()}}}\nfunctions:\n  0:",
    ]
    size = 0
    pairs = list(itertools.combinations_with_replacement(range(1, 17), 2))
    for first, second, a, b in itertools.product(pairs, pairs, (1, 2), (1, 2, 3)):
        rows = [(m, -m, k, -k) for m in range(a + 1) for k in range(b + 1)]
        lines.append(
            f"    - {{mu0: 0, rank: 4, ndensity: 2, num_ms_combs: {len(rows)}, mus: [0, 0, 0, 0], "
            f"ns: {[*first, *second]}, ls: {[a, a, b, b]}, ms_combs: {np.ravel(rows).tolist()}, "
            f"ctildes: {np.tile(random.normal(size=2), len(rows)).tolist()}}}"
        )
        if (size := size + len(lines[-1])) > megabytes * 1e6:
            break
    path.write_text("\n".join(lines) + "\n")


def main() -> None:
    cases = [(suffix, size) for suffix in (".extxyz", ".data", ".dump") for size in ATOMS]
    with tempfile.TemporaryDirectory() as folder:
        for suffix, size in cases + [(".yace", size) for size in MEGABYTES]:
            path = Path(folder) / f"sample{suffix}"
            (write_yace if suffix == ".yace" else write_structure)(path, size)
            print(
                f"{suffix:8}{size:>9} {'MB' if suffix == '.yace' else 'atoms'}:",
                end=" ",
                flush=True,
            )
            subprocess.run([sys.executable, "-c", MEASURE, path, str(size)], check=True)
            path.unlink()


if __name__ == "__main__":
    main()
