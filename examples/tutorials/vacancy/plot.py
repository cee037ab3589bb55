"""Plot the quantum kinetic energy of the atoms against their distance from the vacancy."""

import ase.io
import matplotlib.pyplot as plt
import numpy as np
from ase.geometry import find_mic

SHELLS, BLOCKS = 6, 5
atoms = ase.io.read("vacancy.extxyz")
distances = find_mic(atoms.positions, atoms.cell)[1].round(2)
radii = np.unique(distances)[:SHELLS]

figure, axes = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for name, label, style in ("precise", "precise model alone", "s-"), ("mixed", "apserver", "o--"):
    frames = ase.io.read(f"{name}.kinetic.xyz", ":", format="xyz")
    energies = 1e3 * np.array([frame.positions.sum(axis=1) for frame in frames])  # meV
    blocks = np.array_split(energies[len(frames) // 4 :], BLOCKS)  # the start is not in equilibrium
    shells = np.array([[block[:, distances == r].mean() for r in radii] for block in blocks])
    means, errors = shells.mean(axis=0), shells.std(axis=0, ddof=1) / BLOCKS**0.5
    far = np.concatenate(blocks)[:, distances > radii[-1]].mean()
    print(
        f"{label}: {means[0]:.2f} ± {errors[0]:.2f} meV beside the vacancy, {far:.2f} far from it"
    )
    axes.errorbar(radii, means, errors, fmt=style, capsize=3, label=label)
axes.set(xlabel="Distance from the vacancy (Å)", ylabel="Kinetic energy of an atom (meV)")
axes.legend()
figure.savefig("vacancy.png", dpi=130)
