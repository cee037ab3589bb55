"""Serve an i-PI integrator."""
