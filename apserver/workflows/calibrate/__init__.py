"""Fit a fast model to a precise one, and choose the thresholds."""
