"""Figure 2: LAMMPS indents a (100) surface, with forces from apserver."""

import subprocess
import sysconfig
from pathlib import Path

import ase.io
import numpy as np
from common import TEMPERATURE, Study, arguments, panels, say, seconds_a_step

STEP, SPEED, SETTLING = 0.005, 0.5, 1.5  # ps, Å/ps, ps
FROZEN = 6.5  # Å at the bottom
SLOWER_LATER = 1.6  # the plastic zone grows, and LAMMPS takes its share

INPUT = """\
units metal
boundary p p f
read_data block.data
pair_style apserver
pair_coeff * * {element}
compute lambda all apserver/lambda

region bottom block INF INF INF INF INF {frozen} units box
region bath block INF INF INF INF {frozen} {bath} units box
group bottom region bottom
group bath region bath
group mobile subtract all bottom
velocity mobile create {start} 1 mom yes
fix motion mobile nve
fix bath bath langevin {temperature} {temperature} 0.5 2

variable depth equal {speed}*(time-{settling})
variable height equal {top}+{radius}+0.5-v_depth
fix indenter all indent 10.0 sphere {middle} {middle} v_height {radius} units box

timestep {step}
compute warm mobile temp
thermo_style custom step v_depth f_indenter[3] c_warm pe
thermo {report}
thermo_modify flush yes
fix load all ave/time 1 10 10 v_depth f_indenter[3] file load.txt
dump last all custom {steps} final.dump id xu yu zu c_lambda
dump_modify last sort id format float %.10f delay {steps}
run {steps}
"""


def block(study, cells):
    atoms = study.crystal(cells)
    atoms.pbc = True, True, False
    atoms.cell[2, 2] += 30.0
    atoms.positions[:, 2] += 0.5
    return atoms


def held_bottom(radius):
    """As in the paper, the bottom surface does not count: it stays fast."""
    return [(f"region = {{ z = [-inf, {max(radius + 4, 2 * FROZEN)}] }}", 1.0)]


def plan(width):
    """Return the indenter's radius in Å, and the steps, for a block this wide."""
    return 0.3 * width, round((SETTLING + 0.12 * width / SPEED) / STEP)


def size_for(study, switching, minutes):
    """Time a small block, and return the cells that fit the time."""
    trial = block(study, (10, 10, 30))
    with study.load("trial", trial, fixed=held_bottom(switching["r_hi"]), **switching) as potential:
        each = SLOWER_LATER * seconds_a_step(potential, trial.positions, trial.cell)[0] / 3000
    cells = 16
    while each * (cells + 1) ** 3 * plan((cells + 1) * study.constant)[1] < 60 * minutes:
        cells += 1
    return cells


def run(study, atoms, switching):
    width, top = atoms.cell[0, 0], atoms.positions[:, 2].max()
    radius, steps = plan(width)
    steps = 40 if study.quick else steps
    ase.io.write(study.folder / "block.data", atoms, format="lammps-data", masses=True)
    heights = {"frozen": FROZEN, "bath": 2 * FROZEN, "top": top, "middle": width / 2}
    motion = {"speed": 30 * SPEED if study.quick else SPEED, "step": STEP, "steps": steps}
    motion |= {"settling": 0 if study.quick else SETTLING, "report": max(steps // 40, 10)}
    heat = {"start": 2 * TEMPERATURE, "temperature": TEMPERATURE}
    (study.folder / "indent.lmp").write_text(
        INPUT.format(element=atoms.symbols[0], radius=radius, **heights, **motion, **heat)
    )
    config = study.configure("block", atoms, fixed=held_bottom(switching["r_hi"]), **switching)
    say(f"{len(atoms)} atoms, an indenter of {radius:.0f} Å, {steps} steps")
    command = [Path(sysconfig.get_path("scripts")) / "apserver-lammps", "--config", config]
    command += ["--cores", str(study.cores)] if study.cores else []
    subprocess.run([*command, "-in", "indent.lmp"], cwd=study.folder, check=True)
    return radius


def main():
    parser = arguments(__doc__)
    parser.add_argument("--minutes", type=float, default=60, help="sets the size; default: 60")
    parser.add_argument("--cells", type=int, help="along each edge, in place of --minutes")
    given = parser.parse_args()
    study = Study(given)
    switching = study.mean(6 if study.quick else 16)
    if study.quick:
        atoms = block(study, (5, 5, 10))
    else:
        atoms = block(study, given.cells or size_for(study, switching, given.minutes))
    radius = run(study, atoms, switching)

    table = np.loadtxt(study.folder / "final.dump", skiprows=9)
    atoms.positions, switch = table[:, 1:4], table[:, 4]
    ase.io.write(study.folder / "indented.extxyz", atoms)
    _, depth, load = np.loadtxt(study.folder / "load.txt").T
    figure, (cut, curve) = panels(2, 6, 5)
    along, across = ((atoms.positions[:, :2] - atoms.cell[0, 0] / 2) @ [[1, 1], [1, -1]] / 2**0.5).T
    shown = np.abs(across) < 0.4 * study.constant
    size = 2.5e5 / atoms.cell[0, 0] ** 2
    dots = cut.scatter(
        along[shown],
        atoms.positions[shown, 2],
        min(size, 60),
        switch[shown],
        cmap="inferno",
        vmin=0,
        vmax=1.1,
        lw=0,
    )
    figure.colorbar(
        dots, label="λ", boundaries=np.linspace(0, 1, 101), ticks=[0, 0.5, 1], shrink=0.6
    )
    cut.set(
        aspect="equal",
        xlabel="along [110] (Å)",
        ylabel="z (Å)",
        title=f"{len(atoms):,} {study.element} atoms",
    )
    curve.plot(depth, np.abs(load) * 1.602)
    curve.set(xlabel="depth (Å)", ylabel="load (nN)")
    results = {"atoms": len(atoms), "indenter": radius, "depth": depth[-1], "switching": switching}
    study.save("indentation", figure, {**results, "ace_share": np.mean(switch < 1)})


if __name__ == "__main__":
    main()
