"""Interatomic models. Each answers one question, set out in `interface`."""
