"""From a configuration to a loaded potential, and the warnings about it."""
