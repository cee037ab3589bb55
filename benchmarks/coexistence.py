"""The melting point of an fcc metal in LAMMPS, with a set-up or with its precise model alone.

Usage: coexistence.py FOLDER mixed|precise [STEPS], for a default calibration near melting.

Half of a long block is melted. At constant pressure and enthalpy, the two phases then settle at
the melting point. The error is that of the mean of five parts of the run, after a first sixth.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = """
units metal
lattice fcc {a}
region box block 0 4 0 4 0 20
create_box 1 box
create_atoms 1 box
pair_style apserver
pair_coeff * * {element}
compute lambda all apserver/lambda
compute mean all reduce ave c_lambda
region upper block INF INF INF INF 9.9 INF
group melt region upper
timestep 0.005
velocity all create {hot} 1 mom yes dist gaussian
fix heat melt nvt temp {hot} {hot} 0.1
run 600
unfix heat
velocity all create {kelvin} 2 mom yes dist gaussian
fix settle all npt temp {kelvin} {kelvin} 0.1 x 0 0 1 y 0 0 1 z 0 0 1 couple xy
run 1000
unfix settle
fix free all nph x 0 0 1 y 0 0 1 z 0 0 1 couple xy
fix record all ave/time 1 20 20 c_thermo_temp c_mean file record
run {steps}
"""


def main(folder: Path, model: str, steps: int) -> None:
    report = json.loads((folder / "calibration.json").read_text())
    kelvin, a = report["temperature"], report["structure"]["lattice"]["structure"]
    keys = {"a": a, "element": report["elements"][0], "kelvin": kelvin, "hot": 2.4 * kelvin}
    options = ["--config", folder / "apserver.toml", "--cores", "1", "-in", "in", "-screen", "none"]
    options += ["--only", "precise"] * (model == "precise")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "in").write_text(SCRIPT.format(steps=steps, **keys))
        subprocess.run(["apserver-lammps", *options], cwd=scratch, check=True)
        _, temperatures, fast = np.loadtxt(Path(scratch, "record")).T
    parts = [part.mean() for part in np.array_split(temperatures, 6)[1:]]
    print(
        f"{model}: {np.mean(parts):.0f} ± {np.std(parts, ddof=1) / np.sqrt(len(parts)):.0f} K, of "
        f"parts with {np.round(parts)}; the mean λ goes from {fast[0]:.2f} to {fast[-1]:.2f}"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2], int(sys.argv[3]) if sys.argv[3:] else 12_000)
