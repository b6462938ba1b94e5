"""A grid that is taken as exact."""
