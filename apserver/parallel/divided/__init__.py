"""Space divided among MPI ranks: their messages, regions and ghosts, and their shared jobs."""
