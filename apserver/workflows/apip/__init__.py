"""From an input for LAMMPS's APIP package to a configuration. No command is ever run."""
