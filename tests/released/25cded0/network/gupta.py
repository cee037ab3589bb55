"""A precise model of your own: Gupta's potential for copper, in PyTorch.

    E_i = Σ_j A exp(-p x_ij) f(r_ij) - ξ √(Σ_j exp(-2q x_ij) f(r_ij)²),    x = r / r_0 - 1

The constants are Cleri and Rosato's. The taper f is ours.
"""

import torch

A, XI, P, Q, R_0 = 0.0855, 1.224, 10.960, 2.278, 2.556  # eV, eV, 1, 1, Å
TAPER = 1.0  # Å


class Gupta:
    elements = ("Cu",)
    cutoff = 5.5  # Å

    def energies(self, numbers, starts, ends, vectors):
        """Return each atom's energy in eV. Bond k points from atom starts[k] to atom ends[k]."""
        r = vectors.norm(dim=1)
        x, t = r / R_0 - 1, ((self.cutoff - r) / TAPER).clamp(0, 1)
        taper = t**3 * (10 - 15 * t + 6 * t**2)
        zeros = vectors.new_zeros(len(numbers))
        repulsion = zeros.index_add(0, starts, A * torch.exp(-P * x) * taper)
        density = zeros.index_add(0, starts, torch.exp(-2 * Q * x) * taper**2)
        return repulsion - XI * torch.sqrt(density + 1e-20)  # √0 has no slope
