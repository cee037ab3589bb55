"""What can be wrong with a set-up, and how to say so."""
