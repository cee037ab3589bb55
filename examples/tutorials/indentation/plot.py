"""Plot the two load curves, and a cut through the last frame."""

import ase.io
import matplotlib.pyplot as plt
import numpy as np

figure, (curves, cut) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
for name, label, style in ("precise", "precise model alone", "-"), ("mixed", "apserver", "--"):
    _, travel, load, share = np.loadtxt(f"{name}.txt").T
    curves.plot(travel, load, style, label=label)
    work = np.trapezoid(load, travel) / 1.602
    print(f"{label}: largest load {load.max():.1f} nN, work {work:.1f} eV, {share[-1]:.0%} precise")
curves.set(xlabel="Travel of the tip (Å)", ylabel="Load (nN)")
curves.legend()

last = ase.io.read("mixed.dump", -1, format="lammps-dump-text")
x, y, z = last.positions.T
near = np.abs(y - last.cell[1, 1] / 2) < 2.0
switch = last.arrays["c_lambda"].ravel()
dots = cut.scatter(x[near], z[near], 40, switch[near], cmap="RdBu", vmin=0, vmax=1)
cut.set(xlabel="x (Å)", ylabel="z (Å)", aspect="equal")
figure.colorbar(dots, label="λ: 0 is precise, 1 is fast")
figure.savefig("indentation.png", dpi=130)
