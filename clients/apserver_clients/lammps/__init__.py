"""`apserver-lammps`: LAMMPS integrates, and the forces come from a server."""
