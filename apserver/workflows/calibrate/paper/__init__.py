"""Calibrate the paper's method: an EAM with a seam term, and a descriptor for fcc or bcc."""
