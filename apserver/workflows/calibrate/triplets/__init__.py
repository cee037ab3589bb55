"""Fit the model of pairs and triplets, and the descriptor that guards its range."""
