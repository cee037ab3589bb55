"""Run the two models on threads, local workers or MPI ranks."""
