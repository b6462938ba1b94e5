"""Efficient weights: the errors' variances, and their correlation in space."""
