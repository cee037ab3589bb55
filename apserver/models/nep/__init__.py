"""Neuroevolution potentials. Fan et al., J. Chem. Phys. 157, 114801 (2022)."""
