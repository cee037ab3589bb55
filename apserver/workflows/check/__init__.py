"""Measure a set-up against the precise model alone."""
