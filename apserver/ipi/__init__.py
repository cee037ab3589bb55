"""The addresses and framing of the i-PI protocol, which ASE and LAMMPS speak too."""
