"""`apserver-lammps --config` on several ranks, each of which evaluates its own atoms."""
