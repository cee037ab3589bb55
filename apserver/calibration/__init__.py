"""From one ACE file and a structure to a fast model, a seam term and thresholds."""
