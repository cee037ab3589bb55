"""The melting point of an fcc metal in LAMMPS, with a set-up or with its precise model alone.

Usage: coexistence.py FOLDER mixed|precise [STEPS], for a default calibration near melting.

Half of a long block is melted. At constant pressure and enthalpy, the two phases then settle at
the melting point, which is the mean after a first sixth of the run. The interfaces wander slowly,
so only several runs give an error. Each takes its random numbers from the calibration's seed.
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
velocity all create {hot} {seed} mom yes dist gaussian
fix heat melt nvt temp {hot} {hot} 0.1
run 600
unfix heat
velocity all create {kelvin} $({seed} + 1) mom yes dist gaussian
fix settle all npt temp {kelvin} {kelvin} 0.1 x 0 0 1 y 0 0 1 z 0 0 1 couple xy
run 1000
unfix settle
fix free all nph x 0 0 1 y 0 0 1 z 0 0 1 couple xy
variable enthalpy equal enthalpy/atoms
fix record all ave/time 1 20 20 c_thermo_temp c_mean v_enthalpy file record
run {steps}
"""


def main(folder: Path, model: str, steps: int) -> None:
    report = json.loads((folder / "calibration.json").read_text())
    kelvin, a = report["temperature"], report["structure"]["lattice"]["structure"]
    keys = {"a": a, "element": report["elements"][0], "kelvin": kelvin, "hot": 2.4 * kelvin}
    keys["seed"] = 2 * report["seed"] + 1
    options = ["--config", folder / "apserver.toml", "--cores", "1", "-in", "in", "-screen", "none"]
    options += ["--only", "precise"] * (model == "precise")
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "in").write_text(SCRIPT.format(steps=steps, **keys))
        subprocess.run(["apserver-lammps", *options], cwd=scratch, check=True)
        done, temperatures, fast, enthalpies = np.loadtxt(Path(scratch, "record")).T
    drift = np.polyfit(0.005 * done, enthalpies, 1)[0]
    print(
        f"{model}: {temperatures[len(done) // 6 :].mean():.0f} K; the mean λ goes from "
        f"{fast[0]:.2f} to {fast[-1]:.2f}; the enthalpy drifts by {drift:.0e} eV an atom per ps"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2], int(sys.argv[3]) if sys.argv[3:] else 12_000)
