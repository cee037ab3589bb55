"""The zero-sum term that shares the fast energy among atoms as the precise model does."""
