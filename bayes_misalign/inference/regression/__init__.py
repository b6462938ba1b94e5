"""Least squares, for every family."""
