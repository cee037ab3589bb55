"""The cell, the spatial order of atoms, and finding neighbours without a stored list."""
