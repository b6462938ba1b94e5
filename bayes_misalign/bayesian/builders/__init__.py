"""Pieces of a user's PyMC model, and predictions from it."""
