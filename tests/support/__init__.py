"""Systems, independent oracles and processes for the tests."""
