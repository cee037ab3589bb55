"""The embedded-atom method."""
