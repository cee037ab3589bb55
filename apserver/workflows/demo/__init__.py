"""A first run: a copper slab under i-PI."""
