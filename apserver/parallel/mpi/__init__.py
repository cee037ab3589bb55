"""Space divided among MPI ranks: their messages, their ghosts, and the jobs that they share."""
