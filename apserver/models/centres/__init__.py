"""Moments of the bonds around a vector of centres, and their forces. ACE and NEP share them."""
