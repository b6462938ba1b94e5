"""Impute, then regress: baselines, Krig-and-regress, GLS, field errors and the bootstrap."""
