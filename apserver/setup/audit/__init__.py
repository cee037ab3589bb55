"""A running simulation measures its own error. The audit only reads, and changes no result."""
