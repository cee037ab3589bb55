"""One rank's part of an evaluation, when space is divided."""
