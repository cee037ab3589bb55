"""Readers of structure files. Each yields a `Snapshot` for every frame."""
