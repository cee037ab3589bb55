"""Plot the two stress curves, and the glide plane while the ball is being cut."""

import ase.io
import matplotlib.pyplot as plt
import numpy as np

figure, (curves, cut) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for name, label, style in ("precise", "precise model alone", "-"), ("mixed", "apserver", "--"):
    _, travel, stress, share = np.loadtxt(f"{name}.txt").T
    # The plate rings, with a period of about 2 ps.
    travel, stress = (np.convolve(each, np.ones(10) / 10, "valid") for each in (travel, stress))
    curves.plot(travel, stress, style, label=label)
    print(f"{label}: the ball is cut at {stress.max():.0f} MPa; {share.mean():.0%} precise")
curves.set(xlabel="Travel of the grip (Å)", ylabel="Shear stress (MPa)")
curves.legend()

frame = ase.io.read("mixed.dump", 3, format="lammps-dump-text")
x, y, z = frame.positions.T
near = np.abs(z - np.median(z[frame.numbers == 2])) < 2.5  # the reader takes types for elements
switch, is_lithium = frame.arrays["c_lambda"].ravel(), near & (frame.numbers == 2)
dots = cut.scatter(x[near], y[near], 22, switch[near], cmap="RdBu", vmin=0, vmax=1)
cut.scatter(x[is_lithium], y[is_lithium], 6, "gold")
cut.set(xlabel="x (Å)", ylabel="y (Å)", aspect="equal")
figure.colorbar(dots, label="λ: 0 is precise, 1 is fast", shrink=0.7)
figure.savefig("precipitate.png", dpi=130)
