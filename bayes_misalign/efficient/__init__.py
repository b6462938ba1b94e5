"""Efficient weights for the conditional moments: the errors' variances, and their correlation in space."""
