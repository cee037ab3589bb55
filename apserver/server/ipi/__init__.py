"""The i-PI protocol, which ASE and LAMMPS speak too."""
