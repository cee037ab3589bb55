"""The atomic cluster expansion: readers, tables, and kernels with eight atoms in their lanes."""
