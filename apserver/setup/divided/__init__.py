"""A configuration that is loaded on every rank of an MPI job."""
