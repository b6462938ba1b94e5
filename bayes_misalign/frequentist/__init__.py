"""Baselines, Krig-and-regress, the two-step bootstrap and minimum distance."""
