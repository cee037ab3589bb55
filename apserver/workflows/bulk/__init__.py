"""Cells of a structure's bulk, with their dynamics and elasticity."""
