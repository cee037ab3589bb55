"""Workers that are the other ranks of an MPI job, on any number of nodes."""
