"""From a configuration to a running simulation: its files, its `Run`, and the whole `System`."""
